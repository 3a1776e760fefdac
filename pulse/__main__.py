import gc

from pulse.bin.main import main

# A recipe starts many short steps, in which collecting garbage after imports and at exit is waste.
gc.set_threshold(10_000)
status = main()
gc.freeze()
raise SystemExit(status)
