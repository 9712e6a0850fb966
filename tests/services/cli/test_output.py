"""A table that fits is laid out without rich, and must look as if rich had done it."""

from unlap_services.cli.support import output


def test_both_layouts_of_a_table_agree(capsys):
    cells = [["m/z", "ion", "laps"], ["28.0056", "[15N]N+", ""], ["4.0", "", "49, 66"]]
    output.print_table(cells[0], cells[1:], text=["ion"])
    quick = capsys.readouterr().out
    output._print_folded(cells, ["ion"], 400)
    assert quick == capsys.readouterr().out
    assert "    4.0             49, 66" in quick
