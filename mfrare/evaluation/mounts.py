"""Whether a file lies on a network file system."""

import re
from pathlib import Path

_MOUNTS = Path("/proc/self/mounts")
# The types of file system that a cluster shares. Those that go through FUSE are mostly remote too.
_NETWORK = re.compile(r"nfs|cifs|smb|lustre|gpfs|beegfs|ceph|glusterfs|panfs|wekafs|afs|9p|virtiofs|fuse\.")


def is_on_a_network(path: Path) -> bool:
    """Return whether it does, as far as Linux's list of mounts or a Windows share's name shows."""
    path = path.resolve()
    if not _MOUNTS.exists():
        return path.drive.startswith("\\\\")
    mounts = (line.split()[1:3] for line in _MOUNTS.read_text(errors="replace").splitlines())
    kinds = {Path(place.replace("\\040", " ")): kind for place, kind in mounts}
    return bool(_NETWORK.match(next((kinds[own] for own in path.parents if own in kinds), "")))
