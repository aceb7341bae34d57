import subprocess
import sys


def test_a_cached_kernel_follows_a_change_in_a_module_that_it_imports(tmp_path):
    (tmp_path / "streamsvc_trial_kernel.py").write_text(
        "from streamsvc_models.runtime.jit import kernel\nfrom streamsvc_trial_constant import VALUE\n"
        "@kernel\ndef value():\n    return VALUE\n"
    )
    command = [sys.executable, "-B", "-c", "from streamsvc_trial_kernel import value; print(value())"]
    for value in ("1", "2"):
        (tmp_path / "streamsvc_trial_constant.py").write_text(f"VALUE = {value}\n")
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == value
