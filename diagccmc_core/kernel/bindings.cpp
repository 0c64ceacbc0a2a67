// The kernel as Python sees it: one submodule for each width of key.
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <string>

#include "common/arrays.hpp"
#include "diagrams/exhaustive.hpp"
#include "sampled/even.hpp"
#include "sampled/proportional.hpp"
#include "sampled/semistochastic.hpp"

using namespace diagccmc;

namespace {

template <int W>
using Keys = nb::ndarray<const uint64_t, nb::shape<-1, W>, nb::c_contig>;
template <int W>
using Arrays = std::pair<Keys<W>, Vector<double>>;

using ClassTuple = std::tuple<int, int, double, std::vector<std::pair<int, int>>>;
using PairingTuple = std::tuple<int, Shape, std::vector<std::vector<Shape>>>;
using CombinationTuple = std::tuple<std::vector<int>, std::vector<PairingTuple>, bool>;

template <int W>
std::span<const Key<W>> view_keys(const Keys<W>& keys) {
    return {reinterpret_cast<const Key<W>*>(keys.data()), keys.shape(0)};
}

template <int W>
Amplitudes<W> borrow(const Arrays<W>& arrays) {
    if (arrays.first.shape(0) != arrays.second.size())
        throw std::invalid_argument("keys and values differ in number");
    return {view_keys<W>(arrays.first), view(arrays.second), std::make_shared<Arrays<W>>(arrays)};
}

template <int W>
ClusterOperator<W> borrow_all(const std::vector<Arrays<W>>& by_rank) {
    ClusterOperator<W> amplitudes;
    for (const Arrays<W>& arrays : by_rank) amplitudes.push_back(borrow<W>(arrays));
    return amplitudes;
}

DiagramClass to_class(const ClassTuple& tuple) {
    DiagramClass diagram_class{std::get<0>(tuple), std::get<1>(tuple), std::get<2>(tuple), {}};
    for (const auto& [pool, positions] : std::get<3>(tuple))
        diagram_class.excitors.push_back({pool, positions});
    return diagram_class;
}

template <int W>
void bind_keys(nb::module_& m) {
    m.def("lines", [](const Keys<W>& keys, int rank) {
        auto lines = new_array<int>({keys.shape(0), size_t(2 * rank)});
        int* next = lines.data();
        for (const Key<W>& key : view_keys<W>(keys)) {
            if (key.count() != 2 * rank) throw std::invalid_argument("a key has the wrong rank");
            next += key.lines(next);
        }
        return lines;
    });
    m.def("evaluate", [](const Diagonal& diagonal, const Keys<W>& keys) {
        auto values = new_array<double>({keys.shape(0)});
        std::ranges::transform(view_keys<W>(keys), values.data(), std::cref(diagonal));
        return values;
    });
    nb::class_<Vertices<W>>(m, "Vertices")
        .def(nb::init<int, int, bool>())
        .def("add", [](Vertices<W>& self, Vector<int64_t> internal, Vector<int64_t> starts,
                       Vector<int64_t> external, Vector<double> elements) {
            self.add(view(internal), view(starts), view(external), view(elements));
        });
}

template <int W>
void bind_residual(nb::module_& m) {
    using R = Residual<W>;
    nb::class_<R>(m, "Residual")
        .def(nb::init<int, bool, int, int>())
        .def("reset", &R::reset)
        .def("collect", &R::collect)
        .def("energy", &R::energy)
        .def("size", &R::size)
        .def("take_outgoing",
             [](R& self) {
                 const std::vector<size_t> counts = self.n_outgoing();
                 auto words =
                     new_array<uint64_t>({std::reduce(counts.begin(), counts.end()), W + 1});
                 self.take_outgoing(reinterpret_cast<Contribution<W>*>(words.data()));
                 return std::pair(words, counts);
             })
        .def("receive",
             [](R& self, const Keys<W + 1>& words) {
                 self.receive(
                     {reinterpret_cast<const Contribution<W>*>(words.data()), words.shape(0)});
             })
        .def("owns",
             [](const R& self, const Keys<W>& keys) {
                 auto owned = new_array<bool>({keys.shape(0)});
                 std::ranges::transform(view_keys<W>(keys), owned.data(),
                                        [&](const Key<W>& key) { return self.owns(key); });
                 return owned;
             })
        .def("add",
             [](R& self, const Arrays<W>& terms) {
                 self.add(borrow<W>(terms), [](const Key<W>&) { return 1.0; });
             })
        .def("carry",
             [](R& self, const Arrays<W>& amplitudes, const Diagonal& death,
                const Diagonal& preconditioner, double time_step) {
                 self.add(borrow<W>(amplitudes), [&, rate = 1 / time_step](const Key<W>& key) {
                     return death(key) - rate * preconditioner(key);
                 });
             })
        .def("update", [](R& self, const Diagonal& preconditioner, double time_step,
                          const std::vector<double>& granularities, uint64_t seed) {
            self.update(preconditioner, time_step, granularities, seed);
            nb::list by_rank;
            for (size_t rank = 1; rank < granularities.size(); ++rank) {
                auto keys = new_array<uint64_t>({self.n_updated(rank), W});
                auto values = new_array<double>({self.n_updated(rank)});
                self.copy_updated(rank, reinterpret_cast<Key<W>*>(keys.data()), values.data());
                by_rank.append(std::pair(keys, values));
            }
            return by_rank;
        });
}

template <int W>
void bind_evaluators(nb::module_& m) {
    using Operator = std::vector<Arrays<W>>;
    m.def("sum_diagrams", [](const Vertices<W>& vertices, const ClassTuple& diagram_class,
                             const Operator& amplitudes, Residual<W>& residual) {
        sum_diagrams(vertices, to_class(diagram_class), borrow_all<W>(amplitudes), residual);
    });

    using Exact = ExactContraction<W>;
    nb::class_<Exact>(m, "ExactContraction")
        .def(nb::init<const Vertices<W>&, const std::vector<int>&, const std::vector<int>&,
                      std::vector<int>, Residual<W>&>(),
             nb::keep_alive<1, 2>(), nb::keep_alive<1, 6>())
        .def("apply", [](Exact& self, const Operator& amplitudes) {
            self.apply(borrow_all<W>(amplitudes));
        });

    using Proportional = ProportionalSampler<W>;
    nb::class_<Proportional>(m, "ProportionalSampler")
        .def(
            "__init__",
            [](Proportional* self, const Vertices<W>& vertices,
               const std::vector<ClassTuple>& tuples, int n_pools, Residual<W>& residual) {
                std::vector<DiagramClass> classes;
                for (const ClassTuple& tuple : tuples) classes.push_back(to_class(tuple));
                new (self) Proportional(vertices, std::move(classes), n_pools, residual);
            },
            nb::keep_alive<1, 2>(), nb::keep_alive<1, 5>())
        .def("begin",
             [](Proportional& self, const Operator& leaders, const Operator& followers,
                std::vector<double> granularities, Vector<int64_t> strides, uint64_t seed,
                nb::callable meanwhile) {
                 self.begin(borrow_all<W>(leaders), borrow_all<W>(followers),
                            std::move(granularities), view(strides), seed, [&] { meanwhile(); });
             })
        .def("sample", &Proportional::sample)
        .def("attempts", &Proportional::attempts);

    using Even = EvenSampler<W>;
    nb::class_<Even>(m, "EvenSampler")
        .def(
            "__init__",
            [](Even* self, const Vertices<W>& vertices, const std::vector<CombinationTuple>& tuples,
               std::vector<int> spins, const Diagonal& diagonal, Residual<W>& residual) {
                std::vector<Combination> combinations;
                for (const auto& [ranks, pairings, dies] : tuples) {
                    combinations.push_back({ranks, {}, dies});
                    for (const auto& [vertex, external, sequences] : pairings)
                        combinations.back().pairings.push_back({vertex, external, sequences});
                }
                new (self)
                    Even(vertices, std::move(combinations), std::move(spins), diagonal, residual);
            },
            nb::keep_alive<1, 2>(), nb::keep_alive<1, 6>())
        .def("begin",
             [](Even& self, const Operator& amplitudes, Vector<double> probabilities) {
                 self.begin(borrow_all<W>(amplitudes), view(probabilities));
             })
        .def("sample", [](Even& self, Vector<int64_t> attempts, Vector<double> granularities,
                          const Diagonal& preconditioner, uint64_t seed) {
            const auto records =
                self.sample(view(attempts), view(granularities), preconditioner, seed);
            auto table = new_array<double>({records.size(), 3});
            std::ranges::copy(records, reinterpret_cast<typename Even::Record*>(table.data()));
            return table;
        });
}

template <int... Widths>
void bind_widths(nb::module_& parent) {
    const auto bind = [&]<int W>() {
        nb::module_ m = parent.def_submodule(("width" + std::to_string(W)).c_str());
        bind_keys<W>(m);
        bind_residual<W>(m);
        bind_evaluators<W>(m);
    };
    (bind.template operator()<Widths>(), ...);
}

bool has_avx2() {
#if defined(__x86_64__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
           __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("popcnt") &&
           __builtin_cpu_supports("pclmul") && __builtin_cpu_supports("fma");
#else
    return false;
#endif
}

bool has_avx512() {
#if defined(__x86_64__)
    return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
           __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
#else
    return false;
#endif
}

}  // namespace

#ifndef KEY_WIDTHS
#define KEY_WIDTHS 1, 2, 4, 8, 16
#endif
#define NAMED_MODULE(name, variable) NB_MODULE(name, variable)
NAMED_MODULE(KERNEL_NAME, m) {
    m.attr("MAX_RANK") = max_rank;
    m.def("has_avx2", &has_avx2);
    m.def("has_avx512", &has_avx512);
    nb::class_<Diagonal>(m, "Diagonal")
        .def("__init__",
             [](Diagonal* self, Vector<double> one_body, Vector<double> two_body, double floor) {
                 const auto copy = [](std::span<const double> values) {
                     return std::vector(values.begin(), values.end());
                 };
                 new (self) Diagonal{copy(view(one_body)), copy(view(two_body)), floor};
             });
    bind_widths<KEY_WIDTHS>(m);
}
