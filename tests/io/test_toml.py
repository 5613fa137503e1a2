import pytest

import jaxdemog as jd
from jaxdemog.io.toml import read_toml

DOTTED = "a." * 20_000 + "a"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "m.toml").write_text(text)
        return tmp_path / "m.toml"

    return write


@pytest.mark.parametrize(
    "line",
    [f"{DOTTED} = 1", f"[{DOTTED}]", f"x = {{ {DOTTED} = 1 }}", "'a' . \"#\"." * 9 + "a = 1"],
    ids=["key", "section", "braces", "quoted"],
)
def test_a_name_of_very_many_parts_is_refused(file, line):
    with pytest.raises(jd.InputError, match="line 3: a name has more than 8 parts"):
        read_toml(file(f'note = """one "\ntwo"""\n{line}'))


def test_a_number_too_long_to_print_is_refused(file):
    with pytest.raises(jd.InputError, match="line 1: a number has more than 1,000 digits"):
        read_toml(file("x = 0x" + "f" * 5000))


def test_dots_in_text_comments_and_lists_do_not_count(file):
    text = f'a = \'{DOTTED}\' # {DOTTED}\nb = """\n\\"""{DOTTED}"""\nc = {[0.5] * 50}'
    assert read_toml(file(text))[0] == {"a": DOTTED, "b": '"""' + DOTTED, "c": [0.5] * 50}


MODEL = 'stages = ["a"]\n[parameters]\ns = {}\n[survival]\n"a -> a" = "{}"\n'
MODEL += '[reproduction]\n"a -> a" = 1'


@pytest.mark.parametrize(
    "parts",
    [
        ("0,5", "s"),
        ("{ uniform = [0,05, 0,2] }", "s"),
        ("{ uniform = [0,1; 0,2] }", "s"),
        (0.5, "s * 0,05"),
        (0.5, "s * 0,5"),
    ],
)
def test_a_decimal_comma_is_named(file, parts):
    with pytest.raises(jd.InputError, match="rite decimals with a point"):
        jd.load_model(file(MODEL.format(*parts)))


def test_a_decimal_comma_that_makes_a_valid_formula_is_warned_of(file):
    with pytest.warns(jd.DemographyWarning, match="0,9 was read as two values"):
        jd.load_model(file(MODEL.format(0.5, "min(s, 0,9)")))
    assert jd.load_model(file(MODEL.format(0.5, "min(s,0.9,1, 2 * s)"))).stages == ("a",)
