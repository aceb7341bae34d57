import pytest

from streamsvc_models.errors import ModelError
from streamsvc_models.user_files import LARGEST_TOML_BYTES, read_toml

UNICODE = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding", "title"),
    [
        *((mark, encoding, "Geschwindigkeit, 车速") for encoding in UNICODE for mark in ("", "\ufeff")),
        ("", "cp1252", "Kühlwasser, °C"),
        ("", "cp1251", "Скорость"),
        ("", "gbk", "车速"),
        ("", "cp932", "車速"),
    ],
)
def test_toml_is_read_as_any_editor_saves_it(mark, encoding, title, ending, tmp_path):
    lines = [f"{mark}# a bench", "[speed]", f'column = "{title}"', ""]
    (path := tmp_path / "file.toml").write_bytes(ending.join(lines).encode(encoding))
    assert read_toml(path) == {"speed": {"column": title}}


def test_a_line_separator_in_a_string_is_kept(tmp_path):
    (path := tmp_path / "file.toml").write_text('name = "a\u2028b"\n', encoding="utf-8")
    assert read_toml(path) == {"name": "a\u2028b"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(None, "cannot read .*file.toml: No such file", id="absent"),
        pytest.param(b"a = 1\rb = \r", r"file.toml is not TOML: .*", id="no value"),
        pytest.param(b"a = 1\nb = ?\n", r"is not TOML: .*line 2, column 5", id="bad value"),
        pytest.param(b"a = " + b"9" * 5000, "is not TOML", id="long number"),
        pytest.param(b"a = " + b"[" * 5000, "is not TOML", id="deep"),
        pytest.param(b"\x81\x8d\x90", "is not TOML", id="binary"),
        pytest.param(b"#" * (LARGEST_TOML_BYTES + 1), "larger than .* 4,000,000 bytes", id="large"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(content, cause, tmp_path):
    if content:
        (tmp_path / "file.toml").write_bytes(content)
    with pytest.raises(ModelError, match=cause):
        read_toml(tmp_path / "file.toml")
