"""conf/pulse.yaml on birds: scaled down, without its switches, and one step of its full batch."""

from benchmarks.common import show
from benchmarks.runs import Run, Workplace
from pulse.scoring.tables import mean_over_runs

SCALED = "--patches 16 --batch-size 8 --steps 800"
AS_WRITTEN = "--input-norm none --init default --weight-scaling none --logistic-warmup 0"
RUNS = {
    "scaled down": Run("birds", "scaled", "pulse", SCALED),
    "the same, without the switches": Run("birds", "written", "pulse", f"{SCALED} {AS_WRITTEN}"),
    "one clip-wise step, batch 256": Run("birds", "step", "pulse", "--max-steps 1"),
}


def main() -> None:
    place = Workplace(__doc__)
    place.carry_out(list(RUNS.values()))
    rows = []
    for title, run in RUNS.items():
        results = place.results(run)
        outcome = "collapsed" if results["collapsed"] else mean_over_runs([results], "si_snri")
        rows.append((title, outcome, f"{place.cost(run).megabytes:.0f}"))
    show(("pulse.yaml", "SI-SNRi (dB)", "peak memory (MB)"), rows)


if __name__ == "__main__":
    main()
