from genroutd.cli.main import main

raise SystemExit(main())
