// From Python's records to jobs, with every check that keeps a kernel inside its arrays.
#pragma once

#include "records.hpp"

namespace apda {

template <class T> void read(PyObject *record, Reader<T> &reader, Grid &grid) {
  READ(grid, size), READ(grid, channels), READ(grid, slab_size);
  require(product(grid.size, 1) % product(grid.channels, grid.slab_size) == 0,
          "the channels do not fit the grid");
  each_item(record, NAME(axes), [&](PyObject *record) {
    Axis &axis = grid.axes.emplace_back();
    READ(axis, stride), READ(axis, extent), READ(axis, is_periodic);
    require(grid.size % product(axis.stride, axis.extent) == 0 && axis.extent > 1,
            "an axis does not fit the grid");
  });
}

template <class T> void read(PyObject *record, Reader<T> &reader, Groups &groups) {
  READ(groups, outer), READ(groups, rows), READ(groups, between), READ(groups, columns);
  READ(groups, is_entrywise);
}

// For a tensor of `size` real numbers.
template <class T> void read(PyObject *record, Reader<T> &reader, Set<T> &set, Index size) {
  READ(set, kind);
  read(attribute(record, NAME(groups)).get(), reader, set.groups);
  const Groups &groups = set.groups;
  require(0 <= set.kind && set.kind < Set<T>::kinds, "a set is of no known kind");
  require(
      product(product(groups.outer, groups.rows), product(groups.between, groups.columns)) == size,
      "the groups do not fit the tensor");
  READ_TENSOR(set, bound, size);
}

template <class T> void read(PyObject *record, Reader<T> &reader, Projection<T> &job) {
  Index size = -1;
  READ_TENSOR(job, x, size);
  require(job.x, "an array is missing");
  read(attribute(record, NAME(set)).get(), reader, job.set, size);
}

template <class T> void add_variable(PyObject *record, Reader<T> &reader, Pass<T> &job) {
  Variable<T> &variable = job.variables.emplace_back();
  READ(variable, planes), READ(variable, tau);
  Index plane_size = job.grid.size, size = product(variable.planes, plane_size);
  READ_TENSOR(variable, point, size);
  READ_TENSOR(variable, value, size);
  READ_TENSOR(variable, gradient, size);
  READ_TENSOR(variable, direction, size);
  READ_TENSOR(variable, previous, size);
  READ_TENSOR(variable, previous_gradient, size);
  READ_TENSOR(variable, extrapolation, size);
  READ_TENSOR(variable, metric, plane_size);
  READ_TENSOR(variable, low, plane_size);
  READ_TENSOR(variable, high, plane_size);
  READ_TENSOR(variable, threshold, plane_size);
  READ_TENSOR(variable, threshold_dual, plane_size);
  if (const Reference set = attribute(record, NAME(set)); set.get() != Py_None) {
    read(set.get(), reader, variable.set.emplace(), size);
  }
  if (!variable.direction) variable.direction = variable.gradient;
}

template <class T>
void add_tap(PyObject *record, Reader<T> &reader, const Pass<T> &job, Term<T> &term, Index gates) {
  const auto is_below = [](Index index, auto count) { return 0 <= index && index < Index(count); };
  const auto kind = number<Index>(attribute(record, NAME(kind)).get());
  require(is_below(kind, Tap::kinds), "a tap is of no known kind");
  Tap tap;
  tap.kind = static_cast<Tap::Kind>(kind);
  READ(tap, component), READ(tap, variable), READ(tap, plane), READ(tap, axis), READ(tap, factor);
  READ(tap, second_axis), READ(tap, gate);
  require(
      is_below(tap.component, term.components) && is_below(tap.variable, job.variables.size()) &&
          is_below(tap.plane, job.variables[tap.variable].planes) &&
          (tap.kind == Tap::value || is_below(tap.axis, job.grid.axes.size())) &&
          (tap.kind != Tap::second_difference || is_below(tap.second_axis, job.grid.axes.size())) &&
          (!term.gates || is_below(tap.gate, gates)),
      "a tap is out of range");
  require(term.taps.empty() || term.taps.back().component <= tap.component,
          "taps are out of order");
  term.taps.push_back(tap);
}

template <class T> void add_term(PyObject *record, Reader<T> &reader, Pass<T> &job) {
  Term<T> &term = job.terms.emplace_back();
  READ(term, components), READ(term, joins_components), READ(term, joins_channels);
  READ(term, width), READ(term, delta), READ(term, sigma), READ(term, bound);
  require(job.grid.slab_size % product(term.width, 1) == 0, "the groups do not fit the grid");
  Index plane_size = job.grid.size, size = product(term.components, plane_size);
  READ_TENSOR(term, radius, plane_size);
  READ_TENSOR(term, metric, plane_size);
  require(term.bound < 0 || !term.metric.entries, "a bound needs one dual step");
  READ_TENSOR(term, y, size);
  READ_TENSOR(term, start, size);
  READ_TENSOR(term, extrapolated, size);
  Index gates_size = -1;
  READ_TENSOR(term, gates, gates_size);
  each_item(record, NAME(taps),
            [&](PyObject *tap) { add_tap(tap, reader, job, term, gates_size / plane_size); });
}

template <class T> void read(PyObject *record, Reader<T> &reader, Pass<T> &job) {
  READ(job, theta), READ(job, momenta);
  read(attribute(record, NAME(grid)).get(), reader, job.grid);
  each_item(record, NAME(variables), [&](PyObject *item) { add_variable(item, reader, job); });
  each_item(record, NAME(terms), [&](PyObject *item) { add_term(item, reader, job); });
}

template <class T> void read(PyObject *record, Reader<T> &reader, Secant<T> &job) {
  job.size = job.metric_size = -1;
  READ_TENSOR(job, x, job.size);
  READ_TENSOR(job, previous, job.size);
  READ_TENSOR(job, gradient, job.size);
  READ_TENSOR(job, previous_gradient, job.size);
  READ_TENSOR(job, metric, job.metric_size);
  require(job.x && job.previous && job.gradient && job.previous_gradient && job.size > 0,
          "an array is missing");
  require(!job.metric || job.size % product(job.metric_size, 1) == 0, "the metric does not fit");
}

template <class T> void read(PyObject *record, Reader<T> &reader, Dot<T> &job) {
  job.size = -1;
  READ_TENSOR(job, first, job.size);
  READ_TENSOR(job, second, job.size);
  require(job.first && job.second, "an array is missing");
}

template <class T> void read(PyObject *record, Reader<T> &reader, Wavelet<T> &job) {
  READ(job, filters), READ(job, shape), READ(job, width), READ(job, levels);
  READ(job, is_inverse);
  job.size = -1, job.taps = static_cast<Index>(job.filters.size() / 2);
  READ_TENSOR(job, input, job.size);
  READ_TENSOR(job, output, job.size);
  READ_TENSOR(job, scratch, job.size);
  require(job.input && job.output && job.scratch, "an array is missing");
  require(job.taps > 0 && job.filters.size() % 4 == 0, "the filters must have an even length");
  require(job.levels > 0 && job.levels < 31 && (job.width == 1 || job.width == 2),
          "the levels or the width are out of range");
  Index image_size = job.width;
  for (const Index extent : job.shape) {
    image_size = product(image_size, extent);
    require(extent % (Index{1} << job.levels) == 0, "a size cannot be halved at every level");
  }
  require(!job.shape.empty() && job.size % image_size == 0, "the shape does not fit the input");
}

template <class T> void read(PyObject *record, Reader<T> &reader, Moments<T> &job) {
  READ(job, sizes), READ(job, tau), READ(job, has_prox);
  each_item(record, NAME(members), [&](PyObject *record) {
    Averaging<T> &member = job.members.emplace_back();
    READ(member, length), READ(member, floor), READ(member, recency);
    READ(member, gradient_weight), READ(member, square_weight), READ(member, anchor_weight);
  });
  require(job.members.size() == job.sizes.size(), "the members do not fit their sizes");
  for (const Index size : job.sizes) job.size = product(job.size + product(size, 1), 1);
  READ_TENSOR(job, value, job.size);
  READ_TENSOR(job, previous, job.size);
  READ_TENSOR(job, previous_gradient, job.size);
  READ_TENSOR(job, mean_gradient, job.size);
  READ_TENSOR(job, mean_square, job.size);
  READ_TENSOR(job, anchor, job.size);
  READ_TENSOR(job, threshold_dual, job.size);
  READ_TENSOR(job, gradient, job.size);
  READ_TENSOR(job, direction, job.size);
  READ_TENSOR(job, metric, job.size);
  READ_TENSOR(job, point, job.size);
  READ_TENSOR(job, low, job.size);
  READ_TENSOR(job, high, job.size);
  Index thresholds = job.size;
  if (const Reference groups = attribute(record, NAME(groups)); groups.get() != Py_None) {
    read(groups.get(), reader, job.groups.emplace());
    READ(job, delta);
    const auto [outer, rows, between, columns, is_entrywise] = *job.groups;
    thresholds = product(outer, between);
    require(product(thresholds, product(rows, columns)) == job.size &&
                (is_entrywise ? thresholds == job.size : job.sizes.size() == 1),
            "the groups do not fit the tensor");
    require(job.threshold_dual && !job.point && !job.low.entries && !job.high.entries,
            "groups need a dual, constant bounds and no other term");
  }
  READ_TENSOR(job, threshold, thresholds);
  require(job.value && job.previous && job.mean_gradient && job.mean_square && job.anchor &&
              job.gradient,
          "an array is missing");
}

template <class T> void read(PyObject *record, Reader<T> &reader, Products<T> &job) {
  READ(job, size);
  Index left_size = -1, right_size = -1, weight_size = -1;
  READ_TENSOR(job, left, left_size);
  READ_TENSOR(job, right, right_size);
  READ_TENSOR(job, weights, weight_size);
  if (!job.weights) weight_size = job.size;
  for (const Index size : {left_size, right_size, weight_size})
    require(size > 0 && size % product(job.size, 1) == 0, "the rows do not fit an array");
  job.left_rows = left_size / job.size, job.right_rows = right_size / job.size;
  job.weight_rows = weight_size / job.size;
  Index output_size = product(job.left_rows, job.right_rows);
  READ_TENSOR(job, output, output_size);
  require(job.left && job.right && job.output, "an array is missing");
}

// Insist that all `parts` have these arrays.
template <class Part, class... Members>
void require_arrays(const std::vector<Part> &parts, Members... members) {
  for (const Part &part : parts) require(((part.*members) && ...), "an array is missing");
}

}  // namespace apda
