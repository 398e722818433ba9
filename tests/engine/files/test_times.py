import pytest

from twinopt.engine.errors import InputError
from twinopt.engine.files.times import name_and_unit, times_in


def read(text):
    times = times_in("date", text.split("|"))
    return "|".join(map(str, times.written(times.values)))


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-13|2024-03-14",
        "2024/3/13|2024/3/14",
        "2024.03.13|2024.03.14",
        "13.03.2024|14.03.2024",
        "13. 3. 2024|14. 3. 2024",
        "13.03.24|14.03.24",
        "13/03/2024|14/03/2024",
        "3/13/2024|3/14/2024",
        "3/13/24|3/14/24",
        "13-Mar-24|14-Mar-24",
        "13MAR2024|14MAR2024",
        "13 March 2024|14 March 2024",
        "March 13, 2024|March 14, 2024",
        "Wed, 13th Mar 2024|Thu, 14th Mar 2024",
        "13. März 2024|14. März 2024",
        "2024年3月13日|2024年3月14日",
        "2024-03-13T00:00:00Z|2024-03-14T00:00:00Z",
        "2024-03-13 00:00:00.000+01:00|2024-03-14 00:00:00.000+01:00",
        "3/13/2024 12:00 AM|3/14/2024 12:00 AM",
        "12.03.2024 24:00|13.03.2024 24:00",
    ],
)
def test_dates_are_read_in_their_usual_spellings(text):
    assert read(text) == "2024-03-13|2024-03-14"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("01.03.2024|02.03.2024", "2024-03-01|2024-03-02"),
        ("12/03/2024|13/03/2024", "2024-03-12|2024-03-13"),
        ("Jan 2024|Feb 2024", "2024-01-01|2024-02-01"),
        ("2024-01|2024-02", "2024-01-01|2024-02-01"),
        ("01/11/2023|01/12/2023|01/01/2024", "2023-11-01|2023-12-01|2024-01-01"),
        ("2024-03-31 01:30+01:00|2024-03-31 03:30+02:00", "2024-03-31 01:30|2024-03-31 02:30"),
        ("0:30|1:00:00|2 pm", "0.5|1.0|14.0"),
        ("23:00|00:00|01:00", "23.0|24.0|25.0"),
        ("0 days 12:00:00|1 days 06:00:00", "12.0|30.0"),
    ],
)
def test_the_whole_column_decides_what_a_date_or_a_time_means(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("01/03/2024|02/03/2024|03/03/2024", r"may be 2024-03-01 \(day first\) or 2024-01-03 \(month first\)"),
        ("01/03/2024|02/03/2024|05/03/2024", "may be"),
        ("13/03/2024|03/14/2024", "'03/14/2024' cannot be read as a date"),
        ("2024-02-28|2024-02-30", "'2024-02-30' cannot be read as a date"),
        ("10:00|10:75", "'10:75'"),
    ],
)
def test_a_date_that_is_ambiguous_or_impossible_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("Time (min)", "min"), ("time_h", "h"), ("t [s]", "s"), ("time/d", "d"), ("hours", "hours"), ("time", "")],
)
def test_a_heading_may_state_the_unit_of_its_times(heading, unit):
    assert name_and_unit(heading)[1] == unit
