import pytest

from benchmarks.pages import filled, markdown
from benchmarks.tables import all_tables


def test_the_generated_tables_are_current():
    for page, mark, text in all_tables():
        assert filled(page, mark, text) == page.read_text(encoding="utf-8"), "run `make tables`"


def test_a_table_replaces_only_what_stands_between_its_marks(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->old<!-- end --> and <!-- b -->kept<!-- end -->", encoding="utf-8")
    assert filled(page, "a", markdown(["x", "y"], [["p|q", 1]], labels=1)) == (
        "<!-- a -->\n\n| x | y |\n| --- | ---: |\n| p\\|q | 1 |\n\n<!-- end --> "
        "and <!-- b -->kept<!-- end -->"
    )
    with pytest.raises(ValueError, match="needs one mark"):
        filled(page, "c", "")
