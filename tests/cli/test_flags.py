import pytest
import typer

from jaxdemog.cli.app import app

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_no_flag_keeps_only_the_last_of_two_values(name, capsys):
    command = COMMANDS[name]
    for option in command.params:
        if option.param_type_name == "option" and not (option.multiple or option.is_flag):
            with pytest.raises(typer.Exit):
                command.make_context(name, [option.opts[0], "1", f"{option.opts[-1]}=2"])
            assert f"{option.opts[-1]} takes one value" in capsys.readouterr().err


def test_what_may_be_repeated_still_is():
    typed = "--seed 3 --json --set a=1 --seed=3 --json --set b=2"
    found = COMMANDS["sweep"].make_context("sweep", typed.split()).params
    assert (found["seed"], found["as_json"], list(found["settings"])) == (3, True, ["a=1", "b=2"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("catch-curve c.csv --count A --count B", "--count takes one value, but is given both 'A'"),
        ("budget fish --set ca=0.2 --set CA=0.3", "set twice"),
        ("budget fish --date-order dym", "no date order is named 'dym'"),
        ("calibrate manta --counts c.csv --free sigma_a --initial 1,000,500", "a thousand as 1000"),
    ],
)
def test_what_could_be_read_two_ways_is_refused(cli, line, message):
    assert message in cli.error(*line.split())
