"""Which reader a file gets, and what is said of one that has none."""

import pytest

import jaxpatankar as jp


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xml", "", "is empty, and so holds no SBML"),
        ("a.sbml", "404: Not Found", "holds no SBML"),
        ("a.kpp", " \n", "is empty, and so holds no section of KPP's"),
        ("a.def", "{ nothing yet }", "holds no section of KPP's"),
        ("a.ant", "", "the model is empty|holds no model"),
        ("a.json", '{"reactions": [{"equation": "A -> B", "k": 1}]}', "JSON is not"),
        ("a.yaml", "reactions:\n- equation: A => B", "YAML, such as"),
        ("a.CSV", "from,to,k\nA,B,1", "a table, such as CSV"),
        ("a.xlsx", "PK\x03\x04", "a spreadsheet"),
        ("a.def", "# Model of decay\nA -> B : 1\nB -> C", "a.def: line 3"),
    ],
)
def test_a_message_is_about_the_files_own_format(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=cause):
        jp.Reactions.from_file(tmp_path / name)


@pytest.mark.parametrize("name", ["a.csv", "a.xml", "a.def"])
def test_our_own_text_may_have_any_name(tmp_path, name):
    (tmp_path / name).write_text("# Equations\nA -> B : 1")
    assert jp.Reactions.from_file(tmp_path / name).species == ("A", "B")
