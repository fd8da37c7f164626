import pytest

from fpfpipe.errors import UsageError
from fpfpipe.inputs.files.text import read_text, read_toml

CONFIG = '# réglages\n[extract]\nreserve = 0.25\n\n[input]\nplanes = true\nmask_tag = "_m"\n'
TABLES = {"extract": {"reserve": 0.25}, "input": {"planes": True, "mask_tag": "_m"}}


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    return str(tmp_path / "a.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_unicode_encoding_and_line_ending_give_the_same_text(tmp_path, encoding, newline):
    assert read_text(saved(tmp_path, CONFIG.replace("\n", newline), encoding)) == CONFIG


def test_a_missing_or_binary_file_is_named(tmp_path):
    with pytest.raises(UsageError, match=r"a\.toml: no such file"):
        read_text(str(tmp_path / "a.toml"))
    with pytest.raises(UsageError, match=r"a\.toml: not a text file"):
        read_text(saved(tmp_path, "\x7fELF\0\0\0\1" * 9))


@pytest.mark.parametrize(
    "text",
    [
        "Settings for field W3: second try\n\n" + CONFIG,
        CONFIG.replace("0.25", "0,25  # a quarter"),
        CONFIG.replace("0.25", "0,250"),
        CONFIG.replace("true", "True"),
        CONFIG.replace("[extract]", "[Extract]").replace("planes", "PLANES"),
        CONFIG.replace('"_m"', "“_m”").replace(" = ", "\u00a0= "),
    ],
)
def test_slips_with_one_meaning_give_the_clean_config(tmp_path, text):
    assert read_toml(saved(tmp_path, text)) == TABLES


def test_a_code_page_matters_only_in_a_value(tmp_path):
    assert read_toml(saved(tmp_path, CONFIG, "cp1252")) == TABLES
    with pytest.raises(UsageError, match="mask_tag is in an unknown encoding"):
        read_toml(saved(tmp_path, CONFIG.replace("_m", "_é"), "cp1252"))


def test_deeper_tables_keep_their_case(tmp_path):
    assert read_toml(saved(tmp_path, "[Pods.Env]\nMY_NAME = 1")) == {"pods": {"env": {"MY_NAME": 1}}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG.replace("0.25", "1,000"), "line 3: reserve = 1,000 is ambiguous"),
        (CONFIG.replace('"_m"', "mask"), "line 7: the value of mask_tag is text: put it in quotes"),
        (CONFIG.replace('"_m"', r'"C:\data"'), "line 7: .*backslash"),
        ("reserve: 0.25\n", r"line 1: .*key = value"),
        (CONFIG + "Planes = false\n", "planes is set twice"),
        (CONFIG + "ccd_hdus = [1,", "at the end of the file"),
    ],
)
def test_other_slips_are_named(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        read_toml(saved(tmp_path, text))
