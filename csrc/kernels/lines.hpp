// The exact prox of 1-D TV in linear time, by dynamic programming (Johnson, 2013).
//
// It minimises sum a_i (x_i - v_i)^2 / 2 + sum r_i |x_{i+1} - x_i|. The derivative of the best cost
// up to entry i is piecewise linear. Each entry adds a line to it, and each edge clips it to
// [-r_i, r_i], which removes knots from both ends and adds one at each.

struct Knot {
  double position, slope, intercept;  // the last two are the changes at this knot
};

struct Entry {
  double target, curvature, radius;
};

struct Interval {
  double low, high;  // where the derivative was clipped; `low` becomes the solution
};

template <class EntryAt>
void solve_line(EntryAt entry_at, Interval *kept, Knot *knots, Index count) {
  Index left = count, right = count - 1;
  double last_radius = 0;
  for (Index i = 0; i < count; ++i) {
    const auto [target, curvature, radius] = entry_at(i);
    double slope = curvature, intercept = -curvature * target - last_radius;
    for (; left <= right && slope * knots[left].position + intercept <= -radius; ++left) {
      slope += knots[left].slope, intercept += knots[left].intercept;
    }
    double top_slope = curvature, top_intercept = -curvature * target + last_radius;
    for (; left <= right && top_slope * knots[right].position + top_intercept >= radius; --right) {
      top_slope -= knots[right].slope, top_intercept -= knots[right].intercept;
    }
    const double low = (-radius - intercept) / slope, high = (radius - top_intercept) / top_slope;
    kept[i] = {low, high};
    knots[--left] = {low, slope, intercept + radius};
    knots[++right] = {high, -top_slope, radius - top_intercept};
    last_radius = radius;
  }
  for (Index i = count - 2; i >= 0; --i) {
    kept[i].low = clamped(kept[i + 1].low, kept[i].low, kept[i].high);
  }
}

template <class T> double value_at(const Values<T> &values, Index i) {
  return values.entries ? values.entries[i] : values.constant;
}

// The job has one variable, and one term with one difference. Bounds must be constant, since only
// then is the prox with them the clipped prox without.
template <class T> void solve_lines(const Pass<T> &job) {
  const Variable<T> &variable = job.variables[0];
  const Term<T> &term = job.terms[0];
  const double factor = term.taps[0].factor, inverse_factor = 1 / factor;
  const Index stride = job.grid.axes[0].stride, count = job.grid.axes[0].extent;
  const Index lines = job.grid.size / count;
  const int bands =
      static_cast<int>(std::min<Index>(bands_for(8 * job.grid.size, job.threads), lines));
  const double uniform_curvature = 1 / (double{variable.tau} * variable.metric.constant);
  run_bands(bands, [&](int band) {
    const std::unique_ptr<Interval[]> kept(new Interval[count]);
    const std::unique_ptr<Knot[]> knots(new Knot[2 * count + 1]);
    const Range range = band_of(lines, band, bands);
    for (Index line = range.begin; line < range.end; ++line) {
      const Index first = line / stride * stride * count + line % stride;
      const double offset = variable.value[first];
      double farthest = 0, stiffness = 0, ceiling = 0, dual = 0;
      const auto entry_at = [&](Index k) {
        const Index i = first + k * stride;
        const double step = variable.tau * value_at(variable.metric, i);
        return Entry{variable.value[i] - offset - step * variable.gradient[i],
                     variable.metric.entries ? 1 / step : uniform_curvature,
                     k + 1 < count ? std::min(factor * value_at(term.radius, i), ceiling) : 0};
      };
      for (Index k = 0; k < count; ++k) {
        const Entry entry = entry_at(k);
        farthest = std::max(farthest, std::abs(entry.target)), stiffness += entry.curvature;
      }
      // No dual can exceed this, and a far larger radius would swamp the data's digits.
      ceiling = 2 * farthest * stiffness;
      solve_line(entry_at, kept.get(), knots.get(), count);
      for (Index k = 0, i = first; k < count; ++k, i += stride) {
        const Entry entry = entry_at(k);
        dual += entry.curvature * (kept[k].low - entry.target);
        term.y[i] = static_cast<T>(clamped(dual, -entry.radius, entry.radius) * inverse_factor);
        variable.point[i] = clamped(static_cast<T>(kept[k].low + offset), variable.low.constant,
                                    variable.high.constant);
      }
    }
  });
}
