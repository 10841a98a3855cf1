// Reads Python's records, field by field. Every tensor's dtype, layout and size is checked here.
#pragma once

#include <Python.h>

#include <cstdint>
#include <limits>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

#include "jobs.hpp"

namespace apda {

struct PythonError {};  // the interpreter's error indicator is already set

inline void require(bool condition, const char *message) {
  if (!condition) throw std::invalid_argument(message);
}

// A product of positive sizes, which must not overflow.
inline Index product(Index a, Index b) {
  require(a > 0 && b > 0 && a <= PTRDIFF_MAX / 64 / b, "a size is out of range");
  return a * b;
}

struct Release {
  void operator()(PyObject *object) const { Py_DecRef(object); }
};
using Reference = std::unique_ptr<PyObject, Release>;

inline Reference checked(PyObject *result) {
  if (!result) throw PythonError{};
  return Reference(result);
}

struct Name {
  const char *text;
  PyObject *interned;
};

// An attribute's name. It is interned once, which makes looking it up quick.
#define NAME(name)                                                        \
  []() -> const Name & {                                                  \
    static const Name interned{#name, PyUnicode_InternFromString(#name)}; \
    return interned;                                                      \
  }()

inline Reference attribute(PyObject *object, const Name &name) {
  return checked(PyObject_GetAttr(object, name.interned));
}

inline Reference call(PyObject *object, const Name &method) {
  return checked(PyObject_CallMethodObjArgs(object, method.interned, nullptr));
}

template <class Number> Number number(PyObject *object) {
  if constexpr (std::is_same_v<Number, bool>) {
    require(PyBool_Check(object), "expected True or False");
    return object == Py_True;
  } else if constexpr (std::is_floating_point_v<Number>) {
    const double value = PyFloat_AsDouble(object);
    if (value == -1 && PyErr_Occurred()) throw PythonError{};
    return static_cast<Number>(value);
  } else {
    const Py_ssize_t value = PyLong_AsSsize_t(object);
    if (value == -1 && PyErr_Occurred()) throw PythonError{};
    return static_cast<Number>(value);
  }
}

template <class Visit> void each_item(PyObject *record, const Name &name, Visit visit) {
  const Reference tuple = attribute(record, name);
  require(PyTuple_Check(tuple.get()), "expected a tuple");
  for (Py_ssize_t k = 0; k < PyTuple_Size(tuple.get()); ++k) visit(PyTuple_GetItem(tuple.get(), k));
}

// PyTorch's dtypes, which the module looks up as it loads.
inline struct {
  PyObject *float32, *float64, *complex64, *complex128;
} dtypes;

// Holds on to the tensors that it has read, so that nothing frees them while a kernel runs.
template <class T> class Reader {
 public:
  Reader() { held_.reserve(16); }

  template <class Number> void read(PyObject *record, const Name &name, Number &field) {
    field = number<Number>(attribute(record, name).get());
  }

  template <class Number>
  void read(PyObject *record, const Name &name, std::vector<Number> &field) {
    each_item(record, name, [&](PyObject *item) { field.push_back(number<Number>(item)); });
  }

  // A tensor of `size` real numbers; a negative `size` is set instead. None gives null.
  template <class Entry> void read(PyObject *record, const Name &name, Entry *&field, Index &size) {
    field = entries(attribute(record, name), name, size, !std::is_const_v<Entry>);
  }

  void read(PyObject *record, const Name &name, Values<T> &field, Index &size) {
    Reference object = attribute(record, name);
    require(object.get() != Py_None, "expected a number or a tensor");
    if (PyFloat_Check(object.get())) {
      field = {nullptr, number<T>(object.get())};
    } else {
      field = {entries(std::move(object), name, size, false), 0};
    }
  }

 private:
  T *entries(Reference tensor, const Name &name, Index &size, bool is_written) {
    if (tensor.get() == Py_None) return nullptr;
    const auto insist = [&](bool condition, const char *fault) {
      if (!condition) throw std::invalid_argument(std::string(name.text) + fault);
    };
    const Reference dtype = attribute(tensor.get(), NAME(dtype));
    const bool is_complex = dtype.get() == (sizeof(T) == 4 ? dtypes.complex64 : dtypes.complex128);
    insist(is_complex || dtype.get() == (sizeof(T) == 4 ? dtypes.float32 : dtypes.float64),
           " has the wrong dtype");
    if (is_lazy_view(tensor.get(), is_complex)) {
      insist(!is_written, " is a lazy conjugate or negative");
      tensor = call(call(tensor.get(), NAME(resolve_conj)).get(), NAME(resolve_neg));
    }
    insist(attribute(tensor.get(), NAME(is_cpu)).get() == Py_True, " is not on the CPU");
    insist(call(tensor.get(), NAME(is_contiguous)).get() == Py_True, " is not contiguous");
    const Index found = number<Index>(call(tensor.get(), NAME(numel)).get()) * (1 + is_complex);
    insist(size < 0 || found == size, " has the wrong number of entries");
    std::uintptr_t address = address_of(tensor.get());
    if (address % alignof(T) != 0) {
      insist(!is_written, " is not aligned");
      tensor = call(tensor.get(), NAME(clone));
      address = address_of(tensor.get());
    }
    insist(address != 0, " has no memory");
    size = found;
    held_.push_back(std::move(tensor));
    return reinterpret_cast<T *>(address);
  }

  static std::uintptr_t address_of(PyObject *tensor) {
    void *address = PyLong_AsVoidPtr(call(tensor, NAME(data_ptr)).get());
    if (PyErr_Occurred()) throw PythonError{};
    return reinterpret_cast<std::uintptr_t>(address);
  }

  static bool is_lazy_view(PyObject *tensor, bool is_complex) {
    return call(tensor, NAME(is_neg)).get() == Py_True ||
           (is_complex && call(tensor, NAME(is_conj)).get() == Py_True);
  }

  std::vector<Reference> held_;
};

// Fill a field of `target` from the attribute of `record` that has its name.
#define READ(target, field) reader.read(record, NAME(field), target.field)
#define READ_TENSOR(target, field, size) reader.read(record, NAME(field), target.field, size)

}  // namespace apda
