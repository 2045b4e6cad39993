"""What `close` runs to write the record of this release's interfaces."""
from harness.process import REPOSITORY
from release.test_released import RECORDS, declarations, metrics, options
from stored import this_release


def test_record(start_cluster):
    release = this_release()
    assert (REPOSITORY / "packaging/debian/changelog").read_text().startswith(
        f"gfsfs ({release}) "), "packaging/debian/changelog needs an entry for this release"
    now = {**declarations(), **options(), **metrics(start_cluster)}
    (RECORDS / f"{release}.txt").write_text(
        "".join(" ".join([f"{name}:", *now[name]]) + "\n" for name in sorted(now)))
