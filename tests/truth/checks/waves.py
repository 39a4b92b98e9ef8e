"""The results of waves. estimation/test_waves.py holds their values against `truth/waves.py`."""

from truth.reference import checks

OF_WAVES = (
    "waves",
    "wave_means",
    "wave_means_se",
    "wave_sds",
    "wave_sds_se",
    "wave_correlations",
    "wave_correlations_se",
    "mean_changes",
    "change_differences",
    "change",
)


@checks(*OF_WAVES)
def one_occasion_has_no_change(ref):
    assert [name for name in OF_WAVES if getattr(ref.fit, name) is not None] == []
