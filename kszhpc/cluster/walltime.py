"""When the batch system will end this job."""

import logging
import os
import re
import subprocess
import time

log = logging.getLogger(__name__)


def parse_duration(text: str) -> float | None:
    """Seconds in Slurm's [[days-]hours:]minutes:seconds; None for UNLIMITED and the like."""
    found = re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text.strip())
    if not found:
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def slurm_seconds_left() -> float | None:
    """From the environment (Slurm 23.02 on), else from one call of squeue."""
    job = os.environ.get("SLURM_JOB_ID")
    if os.environ.get("SLURM_JOB_END_TIME", "").isdigit():
        return int(os.environ["SLURM_JOB_END_TIME"]) - time.time()
    if not job:
        return None
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):  # one task's job ID is the whole array's
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
    try:
        command = ["squeue", "--noheader", f"--jobs={job}", "--format=%L"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        log.warning("squeue gave no time limit; set checkpoint.wall_minutes to stop ahead of it")
        return None
    return parse_duration(answer.stdout.partition("\n")[0])
