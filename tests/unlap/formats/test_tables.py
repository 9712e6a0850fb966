import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import unlap
from helpers import EXAMPLE
from unlap import InputError
from unlap.formats.text import read_text

COUNTS = [3, 0, 0, 12, 1500, 40, 0, 0, 0, 2] * 2
ROWS = [(f"{100 + i * 0.0008:.4f}", str(count)) for i, count in enumerate(COUNTS)]
CLEAN = "tof_us,counts\n" + "".join(f"{time},{count}\n" for time, count in ROWS)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return unlap.read(tmp_path / "file.csv", **options)

    return read


def rows(form, header):
    return header + "\n" + "\n".join(form(float(time), count) for time, count in ROWS)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("tof_us", "Time (µs)").encode("cp1252"),
    "bare returns": CLEAN.replace("\n", "\r"),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
    "quoted thousands": CLEAN.replace("1500", '"1,500"'),
    "remark beside": CLEAN.replace(",", ";").replace(";1500", ";1500;;valve open"),
    "spaces": CLEAN.replace(",", "   "),
    "titles and gaps": "Run 7, time of flight\n\n" + CLEAN.replace("\n", ",\n,,\n").upper(),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "reversed": "counts,tof_us\n" + "\n".join(f"{count},{time}" for time, count in ROWS[::-1]),
    "nanoseconds": rows(lambda time, count: f"{time * 1e3:.1f},{count}", "tof_ns,counts"),
    "seconds": rows(lambda time, count: f"{time * 1e-6:.9e},{count}", "time_s,counts"),
    "row of units": rows(lambda time, count: f"{time}\t{count}", "Time\tCounts\n(us)\t"),
    "no header": CLEAN.partition("\n")[2],
    "omitted zeros": "tof_us,counts\n" + "".join(f"{t},{c}\n" for t, c in ROWS if c != "0"),
    "cut short": CLEAN + "100.01",
    "total": CLEAN + "Total,3114\n",
    "bare units": CLEAN.replace("tof_us,counts", "time,counts\nus,-"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_spectrum_as_people_save_it(read, how):
    spectrum = read(SAVED[how])
    assert spectrum.values.tolist() == COUNTS
    assert (spectrum.start_us, spectrum.bin_ns) == pytest.approx((100, 0.8))
    assert bool(spectrum.notes) == (how in ("code page", "no header", "omitted zeros", "cut short", "total"))


@pytest.mark.parametrize("marks", [",.", ".,"])
@pytest.mark.parametrize("counts", [[3, 40, 626, 1031, 2500, 980, 7, 2], [3, 3, 626, 1031, 2503, 3, 3, 3]])
@pytest.mark.parametrize(
    ("heading", "start", "step", "decimals"),
    [("tof_us", 200, 0.002, 3), ("tof_ns", 200_000, 2, 0), ("tof_ns", 996, 2, 0), ("tof_ns", 2e6, 2, 0)],
)
def test_marks_of_thousands_are_no_decimal_marks(read, marks, counts, heading, start, step, decimals):
    text = "".join(f"{start + i * step:,.{decimals}f};{count:,}\n" for i, count in enumerate(counts))
    spectrum = read(f"{heading};counts\n" + text.translate(str.maketrans(",.", marks)))
    assert (spectrum.values.tolist(), spectrum.bin_ns) == (counts, pytest.approx(2))
    guessed = heading == "tof_ns" and start < 1e6 and 2500 not in counts
    assert ["a mark of thousands" in note for note in spectrum.notes] == [True] * guessed


@pytest.mark.parametrize("separator", "\t; ")
@pytest.mark.parametrize("values", [[5.333, 6, 5.667, 40], [1.25, 2.5, 600, 7], [1.125, 1500, 2.375, 7]])
def test_three_decimals_beside_whole_numbers_stay_decimals(read, separator, values):
    text = "".join(f"{200 + i * 0.002:.3f},{value}\n" for i, value in enumerate(values))
    spectrum = read(f"tof_us,counts\n{text}".replace(",", separator))
    assert (spectrum.start_us, spectrum.values.tolist(), spectrum.notes) == (200, values, ())


def test_a_point_that_nothing_settles_is_noted(read):
    assert (
        "the point in 200.000 was taken as a decimal"
        in read("tof_ns;counts\n200.000;3\n200.002;4\n").notes[0]
    )


def test_what_a_spreadsheet_makes_of_comments_and_long_numbers(read):
    prose = '# From T. Hondo and others, Mass Spectrometry 10, table 2\n"# Left out; see table 1."\n'
    spectrum = read(f"{prose}tof_us;counts\n1 200,000;0\n1 200,001;37\n1 200,002;1 074\n")
    assert (spectrum.start_us, spectrum.values.tolist(), spectrum.notes) == (1200, [0, 37, 1074], ())


def test_a_damaged_first_row_is_not_taken_for_a_title_in_silence(read):
    assert "line 1: is not all numbers" in read("#DIV/0!\t4\n1\t5\n2\t6\n3\t7\n").notes[0]


def test_long_gaps_between_rounded_times(read):
    bins = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 20, 21, 22, 23, 60, 61, 200, 201, 202, 600, 601])
    spectrum = read("tof_us,counts\n" + "".join(f"{50 + b * 0.00025:.4f},1\n" for b in bins))
    assert np.flatnonzero(spectrum.values).tolist() == bins.tolist()


def test_an_assumed_unit_is_said_and_can_be_overruled(read):
    assert "us was assumed" in read(SAVED["no header"]).notes[0]
    told = read(SAVED["no header"], time_unit="ms")
    assert (told.start_us, told.notes) == (pytest.approx(1e5), ())


@pytest.mark.parametrize(
    "header", ["Time;Channel A;Channel B;Remarks\n(us);(V);(V);none", "Model;MSO\nTIME (us);CH1;CH2;Remarks"]
)
def test_a_scope_with_several_channels(read, header):
    text = f"{header}\n1;0,5;7;a\n2;Infinity;8;b\n3;0,25;9;c\n"
    first = read(text)
    assert (first.start_us, first.values.tolist()) == (1, [0.5, 0.5, 0.25])
    assert ("--channel" in first.notes[0], "clipped" in first.notes[1]) == (True, True)
    for channel in (2, "ch2" if "CH2" in header else "channel b"):
        assert (read(text, channel=channel).values.tolist(), read(text, channel=channel).notes) == (
            [7, 8, 9],
            (),
        )
    with pytest.raises(InputError, match="no channel '3'"):
        read(text, channel=3)


def test_columns_headed_by_their_units(read):
    wave = read("x-axis,1\nsecond,Volt\n+1.000E-06,+2E-03\n+1.001E-06,+4E-03\n")
    assert (wave.start_us, wave.bin_ns, wave.unit, wave.notes) == (1, 1, "volts", ())


def test_millivolts_become_volts(read):
    spectrum = read(CLEAN.replace("counts", "Channel A (mV)"))
    assert (spectrum.unit, spectrum.values.max()) == ("volts", 1.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("hello\nworld", "no table"),
        (bytes(range(256)) * 9, "not text"),
        ("tof_us,counts\n", "two rows or more"),
        (CLEAN.replace("1500", "many"), "line 6: counts is 'many'"),
        (CLEAN.replace("100.0000", "#DIV/0!"), "line 2: tof_us is '#DIV/0!'"),
        (CLEAN.replace("1500", "nan"), "line 6: counts is 'nan'"),
        (CLEAN.replace("1500", ""), "line 6: counts is empty"),
        (CLEAN.replace("100.0032", "100,0032"), "line 6: has 3 cells"),
        (CLEAN + CLEAN.partition("\n")[2] + "101,3\n", "repeats the time of line"),
        (CLEAN.replace("tof_us", "m/z"), "m/z axis"),
        (CLEAN.replace("tof_us", "time (min)"), "no unit of time"),
        ("tof_us,intensity\n1.0,5\n1.37,9\n2.9,4\n3.05,1\n7.7,2\n", "not evenly spaced"),
        ("tof_us,counts\n0,1\n0.0001,1\n0.0002,1\n90000,1\n", "more than 16777216 bins"),
        ("1 2 3 4\n2 2 3 4\n", "4 columns and no header"),
        ("1 9 3\n2 2 3\n", "not QtPlatz"),
        ("x" * 20000, "longer than"),
        ("condition,tof_us\na,1\n", "eject_us is missing"),
        ("condition,eject_us,tof_us\na,1,2\na,1.5,3\n", "line 3: .* but 1.0 on line 2"),
        ("condition,eject_us,tof_us\na,100,2\n", "line 2: the peak comes before the ejection"),
        ("condition,eject_us,tof_us\n,1,2\n", "line 2: the condition is empty"),
        ("condition,eject_us,tof_us,sigma_ns\na,1,2,-1\n", "line 2: sigma_ns is negative"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_file_is_refused_with_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"file.csv.*{message}"):
        read(content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read_text(tmp_path / "big")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["", "tof_us,counts\n", "tof,sweep\n", "condition,eject_us,tof_us\n"]),
    st.lists(
        st.sampled_from(["1", "2.5", "1e300", "-3", "0", ",", ",", "\n", "\n", ";", '"', " ", "#", "a"]),
        max_size=24,
    ),
)
def test_any_text_is_read_or_refused(read, header, pieces):
    try:
        content = read(header + "".join(pieces))
    except InputError:
        return
    assert len(content) > 0


def test_a_peak_table_in_any_order(read):
    lines = EXAMPLE.read_text().splitlines()[3:]
    clean, shuffled = unlap.read(EXAMPLE), read("\n".join([lines[0], *lines[:0:-1]]))
    assert [one.condition.name for one in shuffled] == ["half-cycle", "24 laps", "30 laps", "50 laps"]
    assert [one.data.rows() for one in shuffled] == [one.data.rows() for one in clean]
    assert (clean[0].data.intensity[0], clean[1].data.rows()[0]["intensity"]) == (10954, None)


def test_a_code_page_can_be_named(read, monkeypatch):
    table = "condition,eject_us,tof_us\n半周,0,3\n".encode("cp932")
    assert "set UNLAP_ENCODING" in read(table)[0].data.notes[0]
    monkeypatch.setenv("UNLAP_ENCODING", "cp932")
    assert read(table)[0].condition.name == "半周"


def test_events_fall_into_bins_of_the_clocks_tick(read):
    spectrum = read("tof,sweep\n1000.8,0\n1000.0,0\n1003.2,1\n1000.8,2\n")
    assert (spectrum.format, spectrum.start_us, spectrum.bin_ns) == ("events", 1.0, 0.8)
    assert spectrum.values.tolist() == [1, 2, 0, 0, 1]


def test_measured_files(public_file):
    xenon = unlap.read(public_file("qtplatz/Xe.txt"))
    assert (xenon.format, len(xenon), xenon.notes) == ("qtplatz", 40000, ())
    assert (xenon.start_us, xenon.bin_ns) == pytest.approx((210, 0.5), rel=1e-6)
    assert unlap.read(public_file("isoltrap-events/test_run455.csv")).values.sum() == 24067
