"""The changes to Numba's compiler that make our loops small, and quick to compile."""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


def _relink(module: Any, old: str, new: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name == old:
            function.linkage = new


class _Part(JITCodeLibrary):
    """A function that only kernels call. It is optimised and assembled as part of each of them.

    Numba would do both for every function together with all that it calls, so again at each level of calls.
    """

    def _optimize_final_module(self) -> None:
        _relink(self._final_module, "external", "linkonce_odr")
        self._shared_module = self._final_module.clone()
        _relink(self._final_module, "linkonce_odr", "available_externally")  # These get no machine code.


class _Whole(JITCodeLibrary):
    """A kernel. Its parts become its own, which lets LLVM drop the many arguments that each leaves unused."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if module.name == "wrapper" and not function.is_declaration:
                # It only unpacks Python's arguments, and is longer than the kernel.
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        _relink(self._final_module, "linkonce_odr", "internal")
        super()._optimize_final_module()


class _SmallLower(Lower):
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")
        # Or LLVM would vectorise short loops with masked stores, which stall the loads that follow them.
        self.function.attributes.add("noimplicitfloat")


@register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(NativeLowering):
    _name = "wwtp_small_lowering"
    lowering_class = _SmallLower

    def run_pass(self, state: Any) -> bool:
        kind = _Part if state.flags.no_cpython_wrapper else _Whole
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().run_pass(state)


class SmallCode(Compiler):
    """Asks LLVM for small code. Unrolling loops of a few turns gains nothing, and compiles slowly."""

    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        manager.passes = [
            (_SmallLowering if step is NativeLowering else step, what) for step, what in manager.passes
        ]
        manager.finalize()
        return [manager]
