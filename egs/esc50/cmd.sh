# shellcheck shell=bash disable=SC2034
# Where jobs run: local or slurm. "run.sh --backend" overrides this word.
cmd_backend=local

# train_cmd runs stages 1 and 2, cuda_cmd stage 3, and decode_cmd stages 4 and 5.
# They are called as Kaldi's run.pl, slurm.pl and queue.pl are.
case ${backend:-$cmd_backend} in
    local)
        train_cmd="utils/run_local.sh"
        cuda_cmd="utils/run_local.sh"
        decode_cmd="utils/run_local.sh"
        ;;
    slurm)
        # Add --partition, --account, --constraint, --time or --mem here, or in conf/slurm.conf.
        train_cmd="utils/run_slurm.sh"
        cuda_cmd="utils/run_slurm.sh --num-threads 2"
        decode_cmd="utils/run_slurm.sh"
        ;;
    *)
        echo "ERROR: cmd.sh: no backend '${backend:-$cmd_backend}'; choose local or slurm" >&2
        exit 1
        ;;
esac
