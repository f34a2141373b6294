"""How kernels are compiled, and what they need that numba does not offer."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba
import scipy.__config__
from llvmlite import binding, ir
from numba.core import cgutils, event, types
from numba.extending import get_cython_function_address, intrinsic

from .interrupts import poll

logger = logging.getLogger("hierdo")

try:
    from .internals import INNER, KERNEL
except (AttributeError, ImportError) as error:
    logger.info("numba has changed, so compiling will take longer: %s", error)
    INNER, KERNEL = {}, {}

# Sums may be reordered, so that loops vectorise. No flag here assumes away NaN or inf.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": True,
}

_this_thread = threading.local()


class NotCompiled(Exception):
    """A thread that may not compile has called a kernel that is not ready."""


def forbid_compiling() -> None:
    """Make this thread raise `NotCompiled` where it would compile a kernel, or load one.

    Compiling holds numba's lock for many seconds, in which the thread could not be stopped.
    """
    _this_thread.is_forbidden = True


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher: Any = numba.njit(**(_OPTIONS | options))(function)
    # numba would compile a kernel anew for each constant that another kernel passes to it.
    if resolve := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda args, kws: resolve(
            tuple(map(types.unliteral, args)), kws
        )
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, for Python or for other kernels to call."""
    dispatcher = _compile(function, **KERNEL)
    compile_now = dispatcher.compile

    def compile_if_allowed(signature: Any) -> Any:
        if getattr(_this_thread, "is_forbidden", False):
            raise NotCompiled(function.__name__)
        return compile_now(signature)

    dispatcher.compile = compile_if_allowed
    # numba's own cache is never switched on, so if this misses its mark, there is none.
    with contextlib.suppress(AttributeError, ImportError):
        from .cache import KernelCache

        dispatcher._cache = KernelCache(function)
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels may call, which is much quicker. It is not cached."""
    return _compile(function, **INNER, no_cpython_wrapper=True)


def no_refcount(function: Callable[..., Any]) -> Any:
    """`inner`, for a function that neither allocates nor returns an array.

    It counts no references, whose atomic updates would take a third of a tour's time. It may
    slice arrays, but must not reshape or ravel them: numba would never free those.
    """
    return _compile(function, **INNER, no_cpython_wrapper=True, _nrt=False)


@contextlib.contextmanager
def on_compile(callback: Callable[[], object]) -> Iterator[None]:
    """Call ``callback`` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            callback()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _check_integer_width() -> None:
    build = getattr(scipy.__config__, "CONFIG", {}).get("Build Dependencies", {})
    if any(build.get(name, {}).get("cython blas ilp64") for name in ("blas", "lapack")):
        raise ImportError(
            "this SciPy was built with 64-bit integers (ILP64) in scipy.linalg.cython_blas, and "
            "hierdo passes 32-bit ones. Install a SciPy with the usual 32-bit (LP64) interface, "
            "such as the wheel that `pip install --force-reinstall scipy` fetches."
        )


def fortran(library: str, real: str, complex_: str, arguments: str) -> Any:
    """Make SciPy's own BLAS or LAPACK routine callable from kernels.

    ``arguments`` has a letter for each argument: ``c`` a character code, ``i`` an integer, ``x`` a
    scalar of the data's type, ``a`` a contiguous array. The first array decides between the real
    and the complex routine. The routine is linked by name, so callers stay cacheable.
    """
    _check_integer_width()
    for name in (real, complex_):
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
        binding.add_symbol(f"hierdo_{name}", address)

    def typed(_: Any, *given: Any) -> Any:
        dtype = given[arguments.index("a")].dtype
        name = complex_ if isinstance(dtype, types.Complex) else real
        wanted = {"c": types.uint8, "i": types.int32, "x": dtype}
        if any(kind == "a" and g.layout != "C" for kind, g in zip(arguments, given, strict=True)):
            return None

        def generate(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            pointers = []
            values = cgutils.unpack_tuple(builder, packed[0])
            for kind, type_, value in zip(arguments, given, values, strict=True):
                if kind == "a":
                    pointer = context.make_array(type_)(context, builder, value).data
                else:
                    scalar = context.cast(builder, value, type_, wanted[kind])
                    pointer = cgutils.alloca_once_value(builder, scalar)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            routine = cgutils.get_or_insert_function(builder.module, prototype, f"hierdo_{name}")
            builder.call(routine, pointers)
            return context.get_dummy_value()

        return types.none(types.StarArgTuple.from_types(given)), generate

    return intrinsic(typed)


def _as_core(_: Any, x: Any, a: Any, b: Any, c: Any) -> Any:
    """View a flat array as ``(a, b, c)``. ``reshape`` would take a twentieth of a tour's time."""
    if x.ndim != 1 or x.layout != "C":
        return None
    core = x.copy(ndim=3)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        flat, shape = context.make_array(x)(context, builder, arguments[0]), arguments[1:]
        view, row = context.make_array(core)(context, builder), builder.mul(flat.itemsize, shape[2])
        for name in ("meminfo", "parent", "itemsize", "data"):
            setattr(view, name, getattr(flat, name))
        view.nitems = builder.mul(shape[0], builder.mul(shape[1], shape[2]))
        view.shape = cgutils.pack_array(builder, shape)
        view.strides = cgutils.pack_array(builder, [builder.mul(row, shape[1]), row, flat.itemsize])
        context.nrt.incref(builder, x, arguments[0])
        return view._getvalue()

    return core(x, types.intp, types.intp, types.intp), generate


as_core: Any = intrinsic(_as_core)

binding.add_symbol("hierdo_poll", id(poll))


def _poll_signals(_: Any) -> Any:
    """Call `interrupts.poll`, and pass on what it raises.

    As before any Python function, the handlers of pending signals run first: so Ctrl-C gets in.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        function = context.get_c_value(builder, python.pyobj.pointee, "hierdo_poll")
        result = python.call_function_objargs(function, [])
        python.decref(result)
        python.gil_release(lock)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), generate


poll_signals: Any = intrinsic(_poll_signals)
