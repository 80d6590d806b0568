"""Units, wherever a header states them, and names that only look like units."""

import openpyxl
import pytest

from wwtp import WwtpError, WwtpWarning, read_table
from wwtp.tables import read_record


@pytest.fixture
def read(file):
    """What 6 becomes, in a column of this name."""

    def converted(name, wanted, **options):
        return read_record(file(f"t\t{name}\n0\t6\n"), {"q": 2}, units={"q": wanted}, **options)["q"].item()

    return converted


@pytest.mark.parametrize(
    "name",
    [
        "Air (m3/min) PV", "Air [m³/min] zone 1", "Air-m3/min", "Air_m3_min_avg", "Air..m3.min.",
        "Air_m3pmin", "AirM3min", "AIR M3/MIN", "m3/min air", "Air m3 min-1", "Q/m³ min⁻¹", "Air, m3 per min",
        "Air (m3/min) (max)", "Air (cubic metres per minute)", "Air m3/min at 20 °C", "Воздух, м3/мин",
        "风量m³/min", "Air (1000 L/min)", "FIT-201 Nm3/min (S/N: 4, rev 2)",
    ],
)  # fmt: skip
def test_a_unit_is_used_wherever_it_stands_in_the_name(read, name):
    assert read(name, "m3/h") == pytest.approx(360)


@pytest.mark.parametrize("name", ["Temp, °F (S/N: 12)", "TempF", "T_degF_avg", "Temp deg F", "Temp ºF"])
def test_spellings_of_fahrenheit(read, name):
    assert read(name, "°C") == pytest.approx((6 - 32) / 1.8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        *((name, "mg/L") for name in ("ODO % sat", "DO%", "DO_pct", "DO mA", "DO mg/L/h", "DO µmol/L raw")),
        *((name, "scfm") for name in ("Air kg/h", "AIR_KG_H", "Air t/h", "Air m3", "Air m3/fortnight PV")),
        *((name, "scfm") for name in ("Air_kscfm", "Air m3/h x1000", "Air (10³ m3/h)", "Air (bags per day)")),
        ("Air (m3/h)", "t/d"),
    ],
)
def test_a_unit_that_cannot_be_converted_is_refused_and_the_remedy_works(read, name, wanted):
    with pytest.raises(WwtpError, match=r"cannot be converted.*--unit q="):
        read(name, wanted)
    assert read(name, wanted, file_units={"q": wanted}) == 6


@pytest.mark.slow
@pytest.mark.parametrize("wanted", ["mg/L", "scfm", "°C", "1/h"])
@pytest.mark.parametrize(
    "name",
    [
        "DO_1", "DO (2)", "FIT-201", "FT-201", "TT-F-201", "Tank A", "Temp Tank F", "Tank M3",
        "DO_sat", "DO_min", "DO 5 min avg", "ML DO", "Bar screen", "F/M", "Q_w", "AB2.L1.S1", "Total Mg",
        "S_in", "mu_max", "S_ac", "Temp of water", "Air min/max", "Air w/o leak", "WWTP/Sec/DO", "DO 95%ile",
    ],
)  # fmt: skip
def test_an_ordinary_name_has_no_unit(read, name, wanted):
    assert read(name, wanted) == 6


def test_a_models_own_name_has_no_doubtful_unit(file):
    record = read_record(
        file("t,T_f,V_L\n0,6,6\n"), optional=["T_f", "V_L"], units={"T_f": "°C", "V_L": "m3"}
    )
    assert record.iloc[0].tolist() == [6, 6]


def test_a_remark_in_brackets_is_pointed_out(read):
    with pytest.warns(WwtpWarning, match="marked 'north'"):
        assert read("DO [north] avg", "mg/L") == 6


def test_a_column_goes_by_its_name_without_the_unit(file):
    path = file("t,DO mg/L,AIR M3/H\n0,2,60\n")
    record = read_record(path, optional=["DO", "air"], units={"air": "m3/min"})
    assert record.iloc[0].to_dict() == pytest.approx({"DO": 2, "air": 1})
    assert read_table(path).attrs["units"] == {"DO mg/L": "mg/L", "AIR M3/H": "M3/H"}


@pytest.mark.usefixtures("titled")
@pytest.mark.parametrize(
    "text",
    [
        "t,DO,air\nUnits,mg/L,m3/min\n0,2,6\n",
        ",t,DO,air\n0,h,mg/L,m3/min\n1,0,2,6\n",
        ",mg/L,m3/min\nt,DO,air\n0,2,6\n",
        "Unit,mg/L,m3/min\nChannel,A,B\nt,DO,air\n0,2,6\n",
        "t,DO,air\n,Oxygen,Blower flow in m3/min\n0,2,6\n",
        ",Oxygen,Flow (m3/min),\nt,DO,spare,air\n0,2,1,6\n",
        "Tag,DO,air\nAbout,Oxygen,Blower\nEng Units,mg/L,m3/min\nt,Value,Value\n0,2,6\n",
        "t,DO,Unit,air,Unit\n0,2,mg/L,6,m3/min\n",
        "t DO mg/L air m3/min\n0.0 2.0 6.0\n",
        "Plant,Design 12 MGD,\nt,DO,air (m3/min)\n0,2,6\n",
    ],
)
def test_a_unit_elsewhere_in_the_header_is_used(file, text):
    time = 1 if text.startswith("Tag") else "t"
    record = read_record(file(text), optional=["DO", "air"], time=time, units={"DO": "g/m3", "air": "m3/h"})
    assert record.to_dict("list") == {"DO": [2], "air": [pytest.approx(360)]}


@pytest.mark.usefixtures("titled")
@pytest.mark.parametrize(
    "above",
    [
        "Tank 2,MLSS (g/L):,3.5",
        "Sludge,g/L,3.5",
        "MLSS in,g/L,",
        ",MLSS (g/L):,",
        "Tank,Sludge in g/L,weekly",
    ],
)
def test_a_fact_above_the_header_is_no_unit(file, above):
    record = read_record(file(f"{above}\nt,DO,air\n0,2.1,8\n1,2.3,9\n"), {"DO": "DO"}, units={"DO": "mg/L"})
    assert list(record["DO"]) == [2.1, 2.3]


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("t,P(SUM),Unit\n0,30.5,KW\n", "the column of units"),
        ("t,P (W),Unit\n0,30.5,kW\n", "the column of units"),
        ("t,P,Quality,P unit\n0,30.5,Good,kW\n", "the column of units"),
        ("t,P (kW),Unit\n0,30.5,C\n", "its heading"),
        ("t,P (kW),Q\ns,total,m3/h\n0,30.5,1\n", "its heading"),
        ("t,P (total)\ns,kW\n0,30.5\n", "the row of units"),
        ("t,P\n0,30.5 kW\n", "its cells"),
    ],
)
def test_only_a_unit_counts_as_one_and_its_source_is_given(file, text, source):
    record = read_record(file(text), {"P": 2}, units={"P": "W"})
    assert record["P"].item() == pytest.approx(30_500)
    assert record.attrs["provenance"][0]["conversions"][0]["unit_source"] == source


@pytest.mark.parametrize("text", ["t,x,y\n,mg/L,grains\n0,1,2\n", "t,y,Unit\n0,1,mg/L\n1,900,µg/L\n"])
def test_an_unknown_or_changing_unit_beside_the_values_is_refused(file, text):
    with pytest.raises(WwtpError, match="cannot be converted"):
        read_record(file(text), {"y": "y"}, units={"y": "mg/L"})


def test_a_unit_in_a_cells_format_is_used(tmp_path):
    book = openpyxl.Workbook()
    for row in [("t", "X"), (0, 3.125), (1, 4)]:
        book.active.append(row)
    for cell in book.active["B"]:
        cell.number_format = '0.0" g/L"'
    book.save(tmp_path / "lab.xlsx")
    record = read_record(tmp_path / "lab.xlsx", {"X": "X"}, units={"X": "mg/L"})
    assert list(record["X"]) == pytest.approx([3125, 4000])


@pytest.mark.parametrize(("unit", "hours"), [("milliseconds", 1 / 3_600_000), ("wk", 168), ("Std", 1)])
def test_a_time_is_converted_from_any_spelling_of_its_unit(file, unit, hours):
    record = read_record(file(f"Time ({unit}),DO\n0,2.5\n1,2.25\n"), time_unit="h")
    assert record.index.tolist() == pytest.approx([0, hours])
