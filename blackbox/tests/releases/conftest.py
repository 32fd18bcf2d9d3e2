import pytest

from tests.consent.support import new_tag
from tests.releases.builds import NEW, RELEASES
from tests.releases.support import Deployment, Move


@pytest.fixture(scope="session", params=RELEASES, ids=lambda release: release.name)
def old(request):
    release = request.param
    if not release.binary.exists():
        pytest.fail(f"{release.binary} is missing: run scripts/build-releases", pytrace=False)
    return release


@pytest.fixture(params=["upgrade", "rollback"])
def move(request, old, tmp_path):
    """A deployment that goes from the release to this build, or back."""
    before, after = (old, NEW) if request.param == "upgrade" else (NEW, old)
    with Move(tmp_path, old, before, after) as move:
        yield move


@pytest.fixture
def deployment(old, tmp_path):
    with Deployment(tmp_path, old) as deployment:
        yield deployment


@pytest.fixture
def tag():
    return new_tag()


@pytest.fixture
def gate(tmp_path):
    """The probe's `gate` tool ends once this file exists."""
    return tmp_path / "gate"
