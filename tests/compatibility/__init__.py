"""What each release promised and stored, checked through the public interface alone.

`python -m tests.compatibility.record` adds the installed release to `tests/data/formats`.
"""

from tests.examples import DATA

RELEASES = sorted((DATA / "formats").glob("release-*"))
