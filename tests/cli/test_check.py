"""`dcprox check`."""

import dataclasses

from dcprox_jax.cli import _check, main


def test_it_passes_here_and_fails_on_a_wrong_answer(capsys, monkeypatch):
    monkeypatch.setattr(_check, "_ALLOWED_ERROR", {"complex128": 1e-6})
    assert main(["check", "--quick"]) == 0
    assert "| private, 4×4 | complex128 | 8 of 8 |" in capsys.readouterr().out

    def nearly(*args, solve=_check.solve_batch, **options):
        solution = solve(*args, **options)
        return dataclasses.replace(solution, x=0.999 * solution.x)

    monkeypatch.setattr(_check, "solve_batch", nearly)
    assert main(["check", "--quick"]) == 1
    assert "FAILED" in capsys.readouterr().out
