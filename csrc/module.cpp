// The Python module. It uses the stable ABI alone, and sees tensors only through their methods.
//
// Each kernel takes a record, whether it is in double precision, and the number of threads.

#include <cstring>

#include "arguments.hpp"
#include "threads.hpp"

namespace apda {
namespace {

const InstructionSet *chosen = nullptr;

class ReleasedInterpreter {
 public:
  ~ReleasedInterpreter() { PyEval_RestoreThread(state_); }

 private:
  PyThreadState *state_ = PyEval_SaveThread();
};

PyObject *to_python(double value) { return PyFloat_FromDouble(value); }
PyObject *to_python(const Sums &s) {
  return Py_BuildValue("dddddd", s[0], s[1], s[2], s[3], s[4], s[5]);
}

PyObject *to_python(const std::vector<Sums> &rows) {
  Reference flat = checked(PyTuple_New(static_cast<Py_ssize_t>(rows.size() * Sums{}.size())));
  Py_ssize_t k = 0;
  for (const Sums &row : rows) {
    for (const double sum : row)
      PyTuple_SetItem(flat.get(), k++, checked(to_python(sum)).release());
  }
  return flat.release();
}

// Read a job, `check` it, and run its kernel while other Python threads go on.
template <class Result, template <class> class Job, class T, class Check>
PyObject *run(Result (*kernel)(const Job<T> &), PyObject *record, int threads, Check check) {
  Reader<T> reader;
  Job<T> job{};
  read(record, reader, job);
  job.threads = threads;
  check(job);
  const auto released = [&] {
    const ReleasedInterpreter guard;
    return kernel(job);
  };
  if constexpr (std::is_void_v<Result>) {
    released();
    Py_RETURN_NONE;
  } else {
    return to_python(released());
  }
}

// What each kernel needs of its job, beyond what `read` has checked.
template <class T> struct Checks {
  using V = Variable<T>;

  static void secant(const Secant<T> &) {}
  static void dot(const Dot<T> &) {}
  static void wavelet(const Wavelet<T> &) {}
  static void moment_sums(const Moments<T> &) {}
  static void moment_step(const Moments<T> &) {}

  static void products(const Products<T> &) {}
  static void projection(const Projection<T> &) {}

  static void penalty(const Pass<T> &job) { require_arrays(job.variables, &V::point); }

  static void ascend(const Pass<T> &job) {
    require_arrays(job.variables, &V::point);
    require_arrays(job.terms, &Term<T>::y);
  }

  static void adjoint(const Pass<T> &job) { ascend(job); }

  static void primal_dual(const Pass<T> &job) {
    require_arrays(job.variables, &V::value, &V::previous, &V::previous_gradient);
    require_arrays(job.terms, &Term<T>::y);
  }

  static void sweep(const Pass<T> &job) {
    require_arrays(job.variables, &V::value, &V::point);
    require_arrays(job.terms, &Term<T>::y, &Term<T>::extrapolated);
  }

  static void solve_lines(const Pass<T> &job) {
    require(job.variables.size() == 1 && job.grid.axes.size() == 1 && job.terms.size() == 1 &&
                job.terms[0].taps.size() == 1 && job.variables[0].tau > 0,
            "lines need one variable that moves, and one difference");
    require_arrays(job.variables, &V::value, &V::gradient);
    ascend(job);
  }

  static void level_regions(const Pass<T> &job) {
    require(job.variables.size() == 1 && job.terms.size() == 1,
            "regions need one variable and one term");
    for (const Tap &tap : job.terms[0].taps)
      require(tap.kind == Tap::difference, "regions need differences");
    ascend(job);
  }

  static void prox_sums(const Pass<T> &job) {
    for (const V &variable : job.variables)
      require(!variable.extrapolation || variable.value, "an array is missing");
    ascend(job);
  }

  static void extrapolate(const Pass<T> &job) {
    require_arrays(job.variables, &V::value, &V::previous, &V::previous_gradient, &V::point,
                   &V::extrapolation);
  }
};

// Turn C++'s exceptions into Python's.
template <class Work> PyObject *guarded(Work work) {
  try {
    return work();
  } catch (const PythonError &) {
    return nullptr;
  } catch (const std::invalid_argument &error) {
    return PyErr_Format(PyExc_ValueError, "A kernel refused its arguments: %s.", error.what());
  } catch (const std::exception &) {
    return PyErr_NoMemory();
  }
}

// Use the best instruction set, or the one named. Return its name, or None if it is not to be had.
PyObject *choose_instructions(PyObject *, PyObject *arguments) {
  const char *name = "";
  if (!PyArg_ParseTuple(arguments, "|s", &name)) return nullptr;
  for (const InstructionSet *set : {avx512_kernels(), avx2_kernels(), portable_kernels()}) {
    if (set && (!*name || std::strcmp(name, set->name) == 0)) {
      chosen = set;
      return PyUnicode_FromString(set->name);
    }
  }
  Py_RETURN_NONE;
}

PyObject *share_pool(PyObject *, PyObject *arguments) {
  const char *path;
  if (!PyArg_ParseTuple(arguments, "y", &path)) return nullptr;
  return PyBool_FromLong(share_pool_of(path));
}

#define KERNEL(name)                                                                         \
  {#name,                                                                                    \
   [](PyObject *, PyObject *arguments) -> PyObject * {                                       \
     PyObject *record;                                                                       \
     int is_double, threads;                                                                 \
     if (!PyArg_ParseTuple(arguments, "Opi", &record, &is_double, &threads)) return nullptr; \
     return guarded([=] {                                                                    \
       return is_double ? run(chosen->doubles.name, record, threads, Checks<double>::name)   \
                        : run(chosen->singles.name, record, threads, Checks<float>::name);   \
     });                                                                                     \
   },                                                                                        \
   METH_VARARGS, nullptr}

PyMethodDef methods[] = {
    KERNEL(secant),
    KERNEL(dot),
    KERNEL(primal_dual),
    KERNEL(sweep),
    KERNEL(solve_lines),
    KERNEL(level_regions),
    KERNEL(prox_sums),
    KERNEL(extrapolate),
    KERNEL(ascend),
    KERNEL(adjoint),
    KERNEL(penalty),
    KERNEL(wavelet),
    KERNEL(moment_sums),
    KERNEL(moment_step),
    KERNEL(products),
    KERNEL(projection),
    {"choose_instructions", choose_instructions, METH_VARARGS, nullptr},
    {"share_pool", share_pool, METH_VARARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition{
    PyModuleDef_HEAD_INIT, "_compiled", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace apda

PyMODINIT_FUNC PyInit__compiled() {
  apda::chosen = apda::portable_kernels();
  return apda::guarded([] {
    using namespace apda;
    const Reference torch = checked(PyImport_ImportModule("torch"));
    const auto dtype = [&](const Name &name) { return attribute(torch.get(), name).release(); };
    dtypes = {dtype(NAME(float32)), dtype(NAME(float64)), dtype(NAME(complex64)),
              dtype(NAME(complex128))};
    return PyModule_Create(&definition);
  });
}
