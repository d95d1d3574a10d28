"""What the daemon did to which file, by strace.

The state of a file's pages cannot prove that the daemon left it alone: at any time the kernel may
reclaim clean pages, or write dirty ones.
"""

import re

# Whatever can bring pages in, write them or drop them. Which of them the daemon uses may change.
ADVICE = "fadvise64", "readahead", "sync_file_range", "preadv2", "sendfile", "fsync", "fdatasync"


class Trace:
    def __init__(self, path):
        self._path = path

    @property
    def prefix(self):
        """To put before a command, which stays our own child."""
        calls = f"--trace={','.join(ADVICE)},openat,openat2"
        whole_lines = "--status=successful,failed"
        flags = "--daemonize", "--follow-forks", "--decode-fds=path", "--quiet=all", whole_lines
        return "strace", "--seccomp-bpf", *flags, calls, f"--output={self._path}"

    def _lines(self, path):
        return [line for line in self._path.read_text().splitlines() if f"<{path}>" in line]

    def advice(self, path):
        """The calls that touched its pages."""
        return [line for line in self._lines(path) if re.match(r"\d+ +(\w+)", line)[1] in ADVICE]

    def opens(self, path):
        """The opens that led to it, by any name. One with O_PATH reaches no driver."""
        opens = (line for line in self._lines(path) if line.endswith(f"<{path}>"))
        return [line for line in opens if "O_PATH" not in line]
