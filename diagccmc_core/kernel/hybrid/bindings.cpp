// The hybrid route's kernel as Python sees it. Every object borrows those that it was made from.
#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "../common/arrays.hpp"
#include "estimator.hpp"
#include "nested.hpp"

using namespace diagccmc;
using namespace diagccmc::hybrid;
using namespace nb::literals;

namespace {

using Weights = ByKind<std::vector<double>>;

Tensor tensor_of(const Layout& layout, const Vector<float>& values) {
    return {&layout, data_of(values, layout.size)};
}

Factor factor_of(nb::handle object) {
    if (nb::isinstance<Panel>(object)) return {nb::cast<const Panel*>(object)};
    return {nullptr, nb::cast<const Slices*>(object)};
}

// A row for each field of Samples, and the counts.
auto table_of(size_t count, auto&& sample) {
    auto table = new_array<double>({Samples::n_fields, count});
    std::fill_n(table.data(), Samples::n_fields * count, 0.0);
    const auto row = [&](int k) { return table.data() + k * count; };
    return std::pair(table, sample(Samples{row(0), row(1), row(2), row(3), row(4), row(5)}));
}

template <class Vertex>
void add_term(Sum& sum, const Vertex& vertex, nb::list amplitudes, double weight,
              double probability) {
    const Factor first = factor_of(amplitudes[0]);
    const Factor last = factor_of(amplitudes[amplitudes.size() - 1]);
    sum.add(vertex, amplitudes.size() > 1 ? &first : nullptr, last, weight, probability);
}

void bind_tensors(nb::module_& m) {
    nb::class_<Lines>(m, "Lines").def(nb::init<StringTables&, StringTables&, int, Weights>());
    nb::class_<Panel>(m, "Panel")
        .def("__init__",
             [](Panel* self, const Lines& lines, const Layout& layout, Vector<float> values,
                Shape shape, Shape outer, Shape inner, Slots slots, int threads) {
                 new (self)
                     Panel(lines, tensor_of(layout, values), shape, outer, inner, slots, threads);
             })
        .def("begin_derivative", [](Panel& self, nb::handle) { self.begin_derivative(); })
        .def(
            "end_derivative",
            [](Panel& self, Output<float> tensor) {
                self.end_derivative(data_of(tensor, self.layout().size));
            },
            "tensor"_a.noconvert());
    nb::class_<Slices>(m, "Slices")
        .def(
            "__init__",
            [](Slices* self, const Lines& lines, const Layout& layout, Vector<float> values,
               Shape shape,
               Shape inner) { new (self) Slices(lines, tensor_of(layout, values), shape, inner); },
            "lines"_a, "layout"_a, "values"_a.noconvert(), "shape"_a, "inner"_a)
        .def(
            "begin_derivative",
            [](Slices& self, Output<float> tensor) {
                self.derivative = data_of(tensor, self.tensor.layout->size);
            },
            "tensor"_a.noconvert())
        .def("end_derivative", [](Slices& self, nb::handle) { self.derivative = nullptr; });
    nb::class_<Vvvv>(m, "Vvvv")
        .def(
            "__init__",
            [](Vvvv* self, const Lines& lines, Vector<float> left, Vector<float> right,
               std::vector<int64_t> starts, std::vector<int> lengths) {
                new (self) Vvvv(lines, left.data(), right.data(), starts, lengths);
            },
            "lines"_a, "left"_a.noconvert(), "right"_a.noconvert(), "starts"_a, "lengths"_a)
        .def("applied", [](const Vvvv& self, const Panel& doubles, const Panel& oovv, int threads,
                           Charge charge, Vector<float> row) {
            auto out = new_array<float>({row.size()});
            std::fill_n(out.data(), row.size(), 0.f);
            self.add_to_row(charge, row.data(), out.data(), doubles, oovv, threads);
            return out;
        });
    nb::class_<Factors>(m, "Factors").def(nb::init<const Lines&>());
    nb::class_<Sum>(m, "Sum")
        .def(nb::init<Factors&>())
        .def("add", add_term<Panel>)
        .def("add", add_term<Vvvv>);
}

void bind_estimator(nb::module_& m) {
    nb::class_<Proposal>(m, "Proposal").def(nb::init<Factors&, Panel&, Weights, double>());
    nb::class_<Couplings>(m, "Couplings")
        .def(nb::init<const Lines&, Weights>())
        .def("add", nb::overload_cast<Panel&>(&Couplings::add))
        .def("add", nb::overload_cast<Panel&, Panel&, int>(&Couplings::add))
        .def("add", nb::overload_cast<const Vvvv&, bool, int>(&Couplings::add));
    nb::class_<Branch>(m, "Branch").def(nb::init<bool, int, double>());
    nb::class_<Effort>(m, "Effort").def(nb::init<double, double, double>());
    nb::class_<Estimator>(m, "Estimator")
        .def(nb::init<const Factors&, const Proposal&, const Sum&, const Sum&, const Sum&,
                      const Couplings*, const Couplings*, const Sum*, int>(),
             "factors"_a, "proposal"_a, "cheapest"_a, "left"_a, "right"_a, "transposed"_a.none(),
             "couplings"_a.none(), "plain"_a.none(), "threads"_a)
        .def("sample",
             [](const Estimator& self, Branch first, Branch second, Effort effort, size_t count,
                uint64_t seed) {
                 return table_of(count, [&](Samples samples) {
                     return self.sample(first, second, effort, count, seed, samples);
                 });
             })
        .def("differentiate", &Estimator::differentiate);
    nb::class_<MiddleRank>(m, "MiddleRank")
        .def(nb::init<const Factors*, const Sum*, const Sum*, const Couplings*, bool, bool>());
    nb::class_<NestedEstimator>(m, "NestedEstimator")
        .def(nb::init<const Factors&, const Proposal&, const Sum&, const Sum&, MiddleRank, int>())
        .def("add", &NestedEstimator::add)
        .def("sample",
             [](const NestedEstimator& self, double scale, double reads, Effort effort,
                size_t count, uint64_t seed) {
                 return table_of(count, [&](Samples samples) {
                     return self.sample(scale, reads, effort, count, seed, samples);
                 });
             })
        .def("change_by", [](const NestedEstimator& self, const Layout& layout, const Rows& rows,
                             Vector<float> values, std::vector<int> marks, double scale,
                             double reads, size_t count, uint64_t seed) {
            const RowChange change{layout, rows, data_of(values, rows.size), marks};
            return self.change_by(change, scale, reads, count, seed);
        });
}

}  // namespace

void bind_hybrid(nb::module_& parent) {
    nb::module_ m = parent.def_submodule("hybrid");
    m.attr("MAX_RANK") = hybrid::max_rank;
    m.attr("LANES") = hybrid::lanes;
    m.attr("PADDING") = Vvvv::padding;
    bind_tensors(m);
    bind_estimator(m);
}
