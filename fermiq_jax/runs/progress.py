"""What a run tells its user as it goes."""

from fermiq_jax.errors import warn


class Reporter:
    """Silent but for warnings. The command's reporters draw bars or print lines."""

    def start(self, label: str, done: int, total: int) -> None:
        """A stream of draws begins."""

    def advance(self, done: int) -> None:
        """It has reached this many draws. The first call follows the compilation."""

    def warn(self, message: str) -> None:
        warn(message)
