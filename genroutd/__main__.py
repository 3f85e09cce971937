from genroutd.cli.main import run

run()
