import pytest

from mojette_ecc.support.units import (
    PerBit,
    read_capacity,
    read_count,
    read_error_rate,
    read_failure_rate,
    read_interval,
    read_number,
    read_percentage,
    read_rate,
    read_size,
    read_speed,
    read_time,
)

YEAR = 365 * 86400
SPELLINGS = [
    (read_count, 10_000, [10_000, "10⁴", "10^4", "10**4", "1e4", "10 000", "10_000", "10'000"]),
    (read_count, 2_500_000, ["2,500,000", "2.500.000", "2.5 x 10^6", "2,5\u00d710⁶"]),
    (read_number, 0.015, [0.015, "0,015", "1.5%", "1.5 \u00d7 10⁻²", "15*10^\u22123"]),
    (read_percentage, 0.12, ["12", "12%", " 12 % ", "12.", "12,0%"]),
    (read_size, 1536 << 10, ["1.5 MiB", "1,5 MiB", "1536 kib", "1.5M", "1536K", "1572864"]),
    (read_size, 16e12, ["16 TB", "16TB", " 16  tb ", "16\u00a0TB", "16e12 bytes", "16_000 GB"]),
    (read_size, 16 << 40, ["16T", "16Ti", "16 TiB"]),
    (read_capacity, 8e12, ["8T", "8 t", "8 TB", "8000G"]),
    (read_capacity, 1536 << 10, ["1.5MiB", "1.5Mi"]),
    (read_time, 7 / 365, ["7 days", "7d", "1 Week", "168 h", "10080 min", "a week"]),
    (read_interval, 1 / 12, ["monthly", "Every month", "1 month", "a month", "once a month"]),
    (read_interval, 14 / 365, ["fortnightly", "every 2 weeks", "14d", "once in 14 days"]),
    (read_interval, 0.5, ["twice a year", "2 per year", "twice yearly", "2 times a year"]),
    (read_speed, 125e6 * YEAR, ["125 MB/s", "1 Gbit/s", "1 Gb/s", "1Gbps", "450 GB per hour"]),
    (read_speed, 125e6 * YEAR, ["125 MBPS", "1 GBIT/S", "450 GB PER HOUR", "450 GB an hour"]),
    (read_rate, 0.24, [0.24, "0.24", "24%", "24 % per year", "2% a month", "0.02/month"]),
    (read_rate, 0.1, ["1 in 10 years", "once every 10 years", "10% annually"]),
    (read_rate, 12, ["monthly", "once a month"]),
    (read_failure_rate, 0.0035, ["0.35%", "0.35% AFR", "AFR: 0,35 %", "<0.35%", 0.0035]),
    (read_failure_rate, 8760 / 2.5e6, ["2,500,000 hours", "2.5M hours", "MTBF 2.5 million hrs"]),
    (read_failure_rate, 8760 / 2.5e6, ["2 500 000 h", "2.5e6h", "2.5x10^6 hours (MTTF)"]),
    (read_failure_rate, 8760 / 600e3, ["600,000 hours", "600k h", "up to 600000 hours MTBF"]),
    (read_error_rate, 12, ["monthly", "1 per month", 12]),
]


@pytest.mark.parametrize(
    ("read", "value", "text"),
    [(read, value, text) for read, value, texts in SPELLINGS for text in texts],
)
def test_quantities_are_read_as_people_type_them(read, value, text):
    assert read(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert not isinstance(read(text), PerBit)


@pytest.mark.parametrize(
    "text",
    [
        *("1e-15 per bit", "1E-15/BIT", "10⁻¹⁵ per bit", "1 per 1e15 bits read", "1 in 10^15"),
        *("<1 in 10^15 bits", "< 1 in 10¹⁵", "≤1 in 10**15", "1 sector per 10E15"),
        *("10 per 10^16 bits read", "less than 1 error in 1,000,000,000,000,000 bits"),
    ],
)
def test_a_data_sheets_error_rate_is_per_bit(text):
    assert isinstance(read_error_rate(text), PerBit)
    assert read_error_rate(text) == pytest.approx(1e-15, rel=1e-12, abs=0)


def test_an_offset_is_exact_however_large():
    assert read_size(str(2**60 + 1)) == 2**60 + 1


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_count, "2⁴", "whole number"),
        (read_count, "110^2", "whole number"),
        (read_count, "10₄", "plain digits"),
        (read_count, "1,000", "thousands or decimals"),
        (read_count, "1234 567", "not a number"),
        (read_count, True, "expected"),
        (read_number, "1e999", "too large"),
        (read_time, "1½ days", "plain digits"),
        (read_time, "monthly", "expected"),
        (read_size, "1.5", "whole number of bytes"),
        (read_size, "-1K", "expected a size"),
        (read_size, "8 Gbit", "expected a size"),
        (read_capacity, "16", "with its unit"),
        (read_speed, "100M/s", "expected a speed"),
        (read_interval, "bimonthly", "expected"),
        (read_rate, "", "expected"),
        (read_rate, "a month", "expected"),
        (read_rate, "1 in 0 years", "expected a rate"),
        (read_failure_rate, "600.000 hours", "under a year"),
        (read_failure_rate, "MTBF 500", "in hours"),
        (read_error_rate, "1 in 1015", r"Write 10\^15"),
        (read_error_rate, "1 in 1000", "so many what"),
    ],
)
def test_what_may_mean_two_things_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)
