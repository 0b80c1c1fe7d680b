"""What ``import pymc_moe`` costs every program, and every worker process."""

import subprocess
import sys

CODE = """
import sys, pymc
before = set(sys.modules)
import pymc_moe
print(*set(sys.modules) - before)
"""


def test_slow_libraries_wait_until_they_are_used():
    done = subprocess.run([sys.executable, "-c", CODE], capture_output=True, text=True, check=True)
    added = set(done.stdout.split())
    assert "pymc_moe" in added
    assert not added & {"scipy.stats", "arviz", "matplotlib", "openpyxl", "docx", "pyreadstat"}
