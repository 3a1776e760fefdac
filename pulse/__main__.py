from pulse.bin.main import main

raise SystemExit(main())
