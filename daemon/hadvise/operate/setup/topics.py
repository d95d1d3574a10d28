"""The three set-ups, and the gathering of what they need to know."""

from hadvise.api.status import Status
from hadvise.config.hadoop_services import NoHadoopError
from hadvise.config.layout import HadoopDir, Layout, find_layout
from hadvise.config.settings import Settings
from hadvise.operate.setup.cluster import cluster_steps
from hadvise.operate.setup.ssd import ssd_steps
from hadvise.operate.setup.tuning import tuning_steps

TOPICS = {"ssd": ssd_steps, "cluster": cluster_steps, "tuning": tuning_steps}


def layout_of(settings: Settings, status: Status | None) -> Layout:
    """A daemon that was given its directories by flags knows them better than we can."""
    try:
        return find_layout(settings)
    except NoHadoopError:
        if not (status and status.volumes):
            raise
    layout, source = Layout(), "the daemon's flags"
    layout.directories += [HadoopDir(path, True, source) for path in status.data_dirs]
    layout.directories += [HadoopDir(path, False, source) for path in status.local_dirs]
    return layout
