import os
import subprocess
import sys

import pytest

import pybjme


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    return done.stdout + done.stderr


def test_importing_does_not_start_r():
    code = "import sys, pybjme.r, pybjme.datasets; print('rpy2' in sys.modules)"
    assert python(code) == "False\n"


def test_without_rpy2_the_error_says_what_to_install():
    said = python("import sys, pybjme; sys.modules['rpy2'] = None; pybjme.datasets.load_spi()")
    assert "pip install rpy2" in said


def test_an_rpy2_too_new_for_r_gets_advice(tmp_path):
    (tmp_path / "rpy2").mkdir()
    (tmp_path / "rpy2/__init__.py").write_text("raise ImportError('undefined symbol: R_ParentEnv')")
    said = python("import pybjme; pybjme.r.load_data('iris')", PYTHONPATH=str(tmp_path))
    assert 'pip install "rpy2==3.5.17"' in said


@pytest.mark.needs_r
@pytest.mark.on_every_r
def test_without_r_the_error_says_what_to_install(tmp_path):
    said = python("import pybjme; pybjme.r.load_data('iris')", PATH=str(tmp_path), R_HOME="")
    assert "Install R" in said.splitlines()[-1]


@pytest.mark.needs_r
@pytest.mark.on_every_r
def test_starting_r_leaves_the_library_path_of_child_processes():
    code = "import os, pybjme; pybjme.r.load_data('Nile'); print(os.environ['LD_LIBRARY_PATH'])"
    assert python(code, LD_LIBRARY_PATH="/mine").splitlines()[-1] == "/mine"


@pytest.mark.needs_r
@pytest.mark.on_every_r
def test_an_absent_package_or_data_set_is_named():
    with pytest.raises(pybjme.r.RError, match=r'install.packages\("notthere"\)'):
        pybjme.r.load_data("x", "notthere")
    with pytest.raises(pybjme.r.RError, match='datasets has no data set "bfi"'):
        pybjme.r.load_data("bfi", "datasets")
