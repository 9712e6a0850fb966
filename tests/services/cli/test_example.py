"""`unlap example`. The manual's pages, which tests/test_docs.py runs, use each set of files."""

import unlap


def test_a_table_that_ships_is_copied_only_on_request(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("example").out == f"{unlap.example_path()}\n"
    assert not list(tmp_path.iterdir())
    copy = cli("example", "flights", "--out", "new/folder").out.strip()
    assert unlap.read_flights(copy) == unlap.example_flights()


def test_a_file_of_the_users_is_replaced_only_by_force(cli, tmp_path):
    (tmp_path / "run.csv").write_text("mine")
    refused = cli("example", "isobars", "--out", tmp_path)
    assert (refused.status, "run.csv: is there already" in refused.err) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert cli("example", "isobars", "--out", tmp_path, "--force").status == 0
    assert cli("example", "isobars", "--out", tmp_path).status == 0  # the same files again
    assert all("Simulated" in path.read_text()[:12] for path in tmp_path.iterdir())
    assert cli("example", "site", "--out", tmp_path / "run.csv").status == 2
