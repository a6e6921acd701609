import logging
import os
import signal
from importlib.metadata import version
from pathlib import Path

import hypothesis
import pytest
from support import tiny_config

hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")

# Two workers share two cores, and ranks share them too.
for name in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of the many jobs parses the package again
# Tiny jobs mostly compile. These flags halve that, and slow a large job's steps by a tenth, so
# only the test of srun goes without. XLA aborts at a flag that its version does not know.
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1"
    )
for name in [name for name in os.environ if name.startswith("SLURM_")]:
    del os.environ[name]


@pytest.fixture(scope="session", autouse=True)
def theory_cache(tmp_path_factory):
    """Empty at the start of a test run, and shared by its workers."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["KSZHPC_CACHE"] = str(folder / "cache")


@pytest.fixture(autouse=True)
def process_state():
    """Commands that run inside the test process must not keep its signals or its log."""
    log = logging.getLogger("kszhpc")
    before = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}
    yield
    log.handlers, log.propagate = [], True
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "samples").is_dir():
        pytest.skip("the shared folder of reference values and sample files is absent")
    return folder


@pytest.fixture
def tiny(tmp_path):
    """The config of a mock with 5 bins of 48 × 40 pixels."""
    return tiny_config(tmp_path)
