from types import SimpleNamespace

import pytest

import nbdask
from nbdask.search.kernel import native

AVX512 = "+avx,+avx2,+fma,+avx512f"


@pytest.fixture
def lanes(monkeypatch):
    """The kernel's vector width on a processor with given features, for a value of NBDASK_INSTRUCTIONS."""

    def on(features, instructions):
        processor = SimpleNamespace(flatten=lambda: features)
        monkeypatch.setattr(native.llvm, "get_host_cpu_features", lambda: processor)
        monkeypatch.setenv("NBDASK_INSTRUCTIONS", instructions)
        native._host.cache_clear()
        return native.native_lanes()

    yield on
    native._host.cache_clear()


def test_the_kernel_can_be_held_to_avx2_on_a_wider_processor(lanes):
    assert (lanes(AVX512, ""), lanes(AVX512, "avx2"), lanes(AVX512, "AVX2")) == (16, 8, 8)


@pytest.mark.parametrize(
    ("features", "instructions", "message"),
    [("+avx,-avx2,-fma", "avx2", "has no AVX2"), (AVX512, "sse", "Set it to avx2")],
)
def test_instructions_that_cannot_be_had_are_refused(lanes, features, instructions, message):
    with pytest.raises(nbdask.InputError, match=message):
        lanes(features, instructions)
