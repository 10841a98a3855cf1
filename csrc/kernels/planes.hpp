// 2-D TV with one weight, away from the first and last rows. Its loops then fit in the processor's
// registers.

template <class T> struct Uniform {
  T value;
  T operator[](Index) const { return value; }
};

// The values as a row, or as one number if the `Form` of the loop promises that.
template <class Form, class T>
auto row_of(Scratch<T> &scratch, typename Scratch<T>::Constant which, const Values<T> &values,
            Index begin) {
  if constexpr (Form::is_uniform) {
    return Uniform<T>{values.constant};
  } else {
    return scratch.row(which, values, begin);
  }
}

// `Inside` is a row of the gate on the way down, or else `One`.
template <class T, class Source, class Inside> struct PlaneImage {
  static constexpr Index rows = 2;
  static constexpr bool is_uniform = true;
  Source x;
  Inside down_inside;
  const T *inside;
  Index stride;
  T down, across;

  template <Index row> T at(Index i) const {
    if constexpr (row == 0) return down * down_inside[i] * (x[i + stride] - x[i]);
    return row == 1 ? across * inside[i] * (x[i + 1] - x[i]) : 0;
  }
};

struct One {
  constexpr int operator[](Index) const { return 1; }
};

// Call visit(the image), as a plane if it is one.
template <class T, class Source, class Visit>
void as_plane(const Image<2, 1, T, Source> &image, const Term<T> &term, const Scratch<T> &scratch,
              Visit visit) {
  const auto &down = image.taps[0], &across = image.taps[1];
  const bool is_gradient = down.x.x == across.x.x && down.shift > 0 && across.shift == 1;
  if (!is_gradient || term.radius.entries || term.metric.entries) return visit(image);
  const auto plane = [&](auto inside) {
    return PlaneImage<T, Source, decltype(inside)>{down.x,     inside,      across.inside,
                                                   down.shift, down.factor, across.factor};
  };
  down.inside == scratch.interior.ones() ? visit(plane(One{})) : visit(plane(down.inside));
}

template <bool is_gated, class T> struct PlaneDirection : Direction<T> {
  static constexpr bool is_uniform = true;
  T at(Index i) const {
    const auto &down = this->taps[0], &across = this->taps[1];
    const T before = is_gated ? down.inside_before[i] : 1, here = is_gated ? down.inside[i] : 1;
    return this->start[i] + down.factor * (before * down.y_before[i] - here * down.y[i]) +
           across.factor *
               (across.inside_before[i] * across.y[i - 1] - across.inside[i] * across.y[i]);
  }
};

template <class T> bool is_plane(const Direction<T> &along, const Variable<T> &variable) {
  if (along.count != 2 || variable.metric.entries) return false;
  return along.taps[0].keep == 1 && along.taps[1].y - along.taps[1].y_before == 1;
}

template <class T> bool is_gated(const InlineAdjointTap<T> &tap, const Scratch<T> &scratch) {
  return tap.inside != scratch.interior.ones() || tap.inside_before != scratch.interior.ones();
}
