// The integrals over atomic orbitals, as Python sees them.
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "../dense/given.hpp"
#include "transformation.hpp"

using namespace diagccmc;
using namespace diagccmc::atomic;

namespace {

const auto as_is = nb::arg().noconvert();
const auto any = nb::arg();
using Array = nb::ndarray<double, nb::ndim<2>, nb::c_contig>;

Half half_of(const Array& array) { return {array.data(), int64_t(array.shape(1))}; }

// It has a line for each thread, in which whole registers are aligned.
double* scratch_of(const Array& scratch, int thread, size_t size) {
    void* line = scratch.data() + thread * scratch.shape(1);
    size_t room = scratch.shape(1) * sizeof(double);
    if (!std::align(sizeof(L), size * sizeof(double), line, room))
        throw std::invalid_argument("the scratch space is too small");
    return static_cast<double*>(line);
}

void bind_shells(nb::module_& m) {
    nb::class_<Shell>(m, "Shell").def(nb::init<int, Point, std::vector<double>, Lists, Lists>());
    nb::class_<ShellPairs>(m, "ShellPairs")
        .def("__init__",
             [](ShellPairs* self, const std::vector<Shell>& shells, Vector<int64_t> firsts,
                Vector<int64_t> seconds, int threads) {
                 new (self) ShellPairs(shells, view(firsts),
                                       {data_of(seconds, firsts.size()), firsts.size()}, threads);
             })
        .def_ro("nbytes", &ShellPairs::bytes)
        .def_prop_ro("n_primitives",
                     [](const ShellPairs& self) {
                         std::vector<size_t> counts;
                         for (const ShellPair& each : self.pairs)
                             counts.push_back(each.primitives.size());
                         return counts;
                     })
        .def("with_all", [](const ShellPairs& bras, const ShellPairs& kets, int threads) {
            const Hermite hermite(std::max(bras.highest(), kets.highest()));
            const int64_t width = kets.rows.back(), end = kets.pairs.size();
            auto out = new_array<double>({size_t(bras.rows.back()), size_t(width)});
            parallel(threads, bras.pairs.size(), [&](int k) {
                const int64_t n = Slabs::registers_of(bras.pairs[k]);
                std::vector<L> slab(n * width);
                Slabs().fill(hermite, bras.pairs[k], kets, {int(end), int(end), 1},
                             &slab.data()->values);
                for (int64_t i = 0; i < bras.pairs[k].size; ++i)
                    for (int64_t j = 0; j < width; ++j)
                        out.data()[(bras.rows[k] + i) * width + j] =
                            slab[j * n + i / L::count].values[i % L::count];
            });
            return out;
        });
}

void bind_first_half(nb::module_& m) {
    nb::class_<Bra>(m, "Bra").def(
        "__init__", [](Bra* self, int pair, int halved, int n_kets, double weight, int end) {
            *self = {pair, {halved, n_kets, weight}, end};
        });
    using Given = std::tuple<const Turn*, std::vector<Array>, std::optional<Vector<double>>>;
    // It borrows all that it is given.
    nb::class_<FirstHalf>(m, "FirstHalf")
        .def(
            "__init__",
            [](FirstHalf* self, const ShellPairs& bras, const ShellPairs& kets,
               Vector<int64_t> ket_rows, Vector<int64_t> functions, Vector<int64_t> targets,
               const std::vector<Given>& given) {
                const size_t n = std::get<0>(given.at(0))->n_functions, rows = bras.rows.back();
                std::vector<Spin> spins;
                for (const auto& [turn, halves, density] : given) {
                    spins.push_back({turn, {}, density ? data_of(*density, n * n) : nullptr});
                    for (const Array& each : halves) spins.back().halves.push_back(half_of(each));
                }
                new (self) FirstHalf{bras,
                                     kets,
                                     data_of(ket_rows, n * n),
                                     data_of(functions, 2 * rows),
                                     data_of(targets, spins[0].halves.size() * rows),
                                     spins};
            },
            any, any, as_is, as_is, as_is, as_is)
        .def_static("scratch_size", &FirstHalf::scratch_size)
        .def(
            "add",
            [](const FirstHalf& self, const std::vector<Bra>& bras, Array fields, Array scratch) {
                const size_t size = self.scratch_size(self.bras, self.kets, *self.spins[0].turn);
                parallel(scratch.shape(0), bras.size(), [&](int k, int thread) {
                    self.add(bras[k], fields.data() + k * fields.shape(1),
                             scratch_of(scratch, thread, size));
                });
            },
            any, as_is, as_is);
}

// Runs `second_half` on all threads.
void turn_columns(const Turn& turn, int irrep, const Array& half, const Vector<int64_t>& rows,
                  Range columns, const Array& scratch, auto&& take) {
    const int64_t* by_functions = data_of(rows, turn.n_functions * turn.n_functions);
    const int64_t tasks = ceiling(columns.size, Turn::widest);
    parallel(scratch.shape(0), tasks, [&](int task, int thread) {
        const Range some = part_in_steps(columns.size, Turn::widest, task, tasks);
        second_half(turn, irrep, half_of(half), by_functions,
                    {columns.first + some.first, some.size},
                    scratch_of(scratch, thread, turn.scratch_size()), take);
    });
}

// Pairs of one spin and irrep have consecutive numbers, from `first`, `bras` or `kets` on.
void bind_second_half(nb::module_& m) {
    nb::class_<Irrep>(m, "Irrep")
        .def("__init__", [](Irrep* self, decltype(Irrep::functions) functions,
                            std::vector<int> orbitals, Vector<double> coefficients) {
            const double* given = data_of(coefficients, functions.size() * orbitals.size());
            new (self) Irrep{functions, orbitals, {given, given + coefficients.size()}};
        });
    nb::class_<Turn>(m, "Turn")
        .def(nb::init<std::vector<Irrep>, std::vector<int>>())
        .def(
            "in_place",
            [](const Turn& self, int irrep, Array half, Vector<int64_t> rows, Range columns,
               Array scratch) {
                turn_columns(self, irrep, half, rows, columns, scratch,
                             [to = half_of(half)](int place, int64_t edge, auto values) {
                                 std::ranges::copy(values, to.values + place * to.stride + edge);
                             });
            },
            any, as_is, any, any, as_is)
        .def(
            "add_to",
            [](const Turn& self, int irrep, Array half, Vector<int64_t> rows, Range columns,
               Array scratch, Output<double> values, Vector<int64_t> starts, Vector<int8_t> irreps,
               int64_t bras, int64_t kets) {
                const Triangles places = triangles(starts, irreps, values.size());
                turn_columns(self, irrep, half, rows, columns, scratch,
                             [&, to = values.data()](int place, int64_t edge, auto some) {
                                 for (double each : some)
                                     to[places.at(bras + place, kets + edge++)] += each;
                             });
            },
            any, as_is, any, any, as_is, as_is, any, any, any, any);
    // Some rows of a square plus its transpose, up to the diagonal. What is below `least` is 0.
    m.def(
        "put_with_transpose",
        [](Output<double> values, Vector<int64_t> starts, int64_t first, Array square, Range rows,
           double least, int threads) {
            constexpr int64_t edge = 64;
            const double* from = square.data();
            const int64_t stride = square.shape(1);
            const int64_t across = ceiling(rows.end(), edge);
            parallel(across > 4 ? threads : 1, ceiling(rows.size, edge) * across, [&](int task) {
                const int64_t top = rows.first + task / across * edge, left = task % across * edge;
                for (int64_t i = top; i < std::min(top + edge, rows.end()); ++i) {
                    double* to = values.data() + starts.data()[first + i] + first;
                    for (int64_t j = left; j < std::min(left + edge, i + 1); ++j) {
                        const double sum = from[i * stride + j] + from[j * stride + i];
                        to[j] = std::abs(sum) < least ? 0 : sum;
                    }
                }
            });
        },
        as_is, any, any, as_is, any, any, any);
}

}  // namespace

void bind_atomic(nb::module_& parent) {
    nb::module_ m = parent.def_submodule("atomic");
    bind_shells(m), bind_first_half(m), bind_second_half(m);
    m.attr("LANES") = L::count;
}
