import subprocess

from genroutd.cli.main import main


def test_bash_completes_commands_flags_and_choices(capsys):
    assert main(["completion", "bash"]) == 0
    script = capsys.readouterr().out

    def completed(*words):
        ask = f"""COMP_WORDS=(genroutd {" ".join(words)}); COMP_CWORD={len(words)}
            _shtab_genroutd; echo ${{COMPREPLY[@]}}"""
        done = subprocess.run(["bash"], input=script + ask, capture_output=True, text=True)
        return done.stdout.split()

    assert completed("neigh") == ["neighbours"]
    assert completed("run", "--key") == ["--key-file"]
    assert completed("run", "--scheme", "d") == ["drift"]
