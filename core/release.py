"""This release's number. Sites work together if theirs agree up to the second dot."""

RELEASE = "0.3.0"


def is_compatible(release: str) -> bool:
    return release.split(".")[:2] == RELEASE.split(".")[:2]
