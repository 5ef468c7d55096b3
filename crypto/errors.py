"""How a run can fail. Mistakes of the user are in `core.errors`."""

from collections.abc import Mapping


class ProtocolError(Exception):
    """The run cannot go on. The text holds no data, so anyone may read it."""


class BadMessage(ProtocolError):
    def __init__(self, name: str, fault: str) -> None:
        super().__init__(f"Message {name} is rejected: {fault}.")
        self.name = name


class OutOfRange(ProtocolError):
    """A number cannot be summed exactly."""


class BadTotal(ProtocolError):
    """What was decrypted is not the sum of all sites' uploads under the run's key."""


class OtherRelease(ProtocolError):
    def __init__(self, releases: Mapping[str, str]) -> None:
        facts = "; ".join(f"{party} runs {release}" for party, release in releases.items())
        super().__init__(f"{facts}. Install one release of cipherfill everywhere.")
        self.parties = tuple(releases)


class Drifted(ProtocolError):
    def __init__(self, site: str, other: str) -> None:
        super().__init__(
            f"The model at {site} is out of step with that at {other}, though both had the same totals. "
            "Compare `cipherfill --version` and the libraries at the two, and install them again."
        )


class Stopped(ProtocolError):
    def __init__(self, party: str) -> None:
        super().__init__(f"The run was stopped by the operator of {party}.")


class MissedRoll(ProtocolError):
    """The others had their quorum. The run goes on without this site."""

    def __init__(self, run: str) -> None:
        super().__init__(f"Run {run} went ahead before this site had said hello. It catches up at the next.")


class Refusal(Exception):
    """A site's guards forbid the run. The text is about the site's rows, so it stays there."""
