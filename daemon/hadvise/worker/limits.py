"""The limits that leave something unwatched."""

from enum import Enum

# Twelve volumes with four block pools each need 51,000.
MAX_DIRECTORIES = 200_000
# Jobs together cannot crowd out the volumes, nor one job the others. A Spark executor makes 65
# directories in each local dir, so one job has room for 20 executors on 24 disks.
MAX_DIRECTORIES_OF_JOBS = 131_072
MAX_JOB_DIRECTORIES = 32768
MAX_DIRECTORY_ENTRIES = 32768
# 16,000 blocks with their meta files, which is 2 TiB of cache at 128 MiB a block.
MAX_VOLUME_FILES = 32768
# Apart from those, so that no shuffle can push out a block. A map output and its index are two.
MAX_FILES_OF_JOBS = 163_840
MAX_JOB_FILES = 131_072


class Limit(Enum):
    WATCHES = "out of inotify watches: raise fs.inotify.max_user_watches"
    DESCRIPTORS = "out of file descriptors: raise LimitNOFILE (ulimit -n)"
    PERMISSION = "no permission: run as the service, as root, or with CAP_DAC_READ_SEARCH"
    UNREADABLE = "a directory cannot be read: check its disk"
    DIRECTORIES = f"more than {MAX_DIRECTORIES} directories, or {MAX_DIRECTORIES_OF_JOBS} of jobs"
    JOB_DIRECTORIES = f"one job has more than {MAX_JOB_DIRECTORIES} directories"
    DIRECTORY_ENTRIES = f"a job's directory has more than {MAX_DIRECTORY_ENTRIES} entries"
    JOB_CHANGES = "a job creates, writes or renames files too fast to be followed"
    FILES = f"more than {MAX_VOLUME_FILES} files of volumes, or {MAX_FILES_OF_JOBS} of jobs"
    JOB_FILES = f"one job has more than {MAX_JOB_FILES} files"
