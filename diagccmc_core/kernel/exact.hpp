// The diagrams that take one triple or quadruple down to the singles and doubles, summed exactly.
#pragma once

#include "residual.hpp"
#include "vertices.hpp"

namespace diagccmc {

template <int W>
class ExactContraction {
public:
    // `closing` are vertices with no external line, and `opening` those with one.
    ExactContraction(const Vertices<W>& vertices, const std::vector<int>& closing,
                     const std::vector<int>& opening, Residual<W>& residual)
        : sets_(vertices.sets), residual_(residual), closing_(sets_.n_codes()),
          opening_(sets_.n_codes()), sums_(residual.threads) {
        for (int index : closing) {
            const Vertex& vertex = vertices[index];
            for (size_t row = 0; row < vertex.n_rows(); ++row)
                closing_[sets_.code(vertex.internal(row))] = vertex.elements[vertex.starts[row]];
        }
        for (int index : opening) add_opening(vertices[index]);
        for (Sums& sums : sums_) {
            sums.closed.resize(sets_.n_codes());
            sums.by_particle.resize(size_t(n_subsets(sets_.n_holes)) * n_particles() * n_particles());
            sums.by_hole.resize(sets_.stride() * n_holes() * n_holes());
        }
    }

    void apply(const ClusterOperator<W>& amplitudes) {
        parallel(residual_.threads, [&](int thread) {
            if (amplitudes.size() > 3) contract<3>(thread, amplitudes[3]);
            if (amplitudes.size() > 4) contract<4>(thread, amplitudes[4]);
            spawn_sums(thread);
        });
    }

private:
    struct Element {
        double value;
        int line;  // counted within the holes or within the particles
    };
    struct Range {
        uint32_t first = 0, end = 0;
    };
    // Indexed by the excitor's open lines, then by the vertex's external line.
    struct Sums {
        std::vector<double> closed, by_particle, by_hole;
    };

    size_t n_holes() const { return sets_.n_holes; }
    size_t n_particles() const { return sets_.n_particles; }

    void add_opening(const Vertex& vertex) {
        for (size_t row = 0; row < vertex.n_rows(); ++row) {
            Range& range = opening_[sets_.code(vertex.internal(row))];
            range.first = elements_.size();
            for (size_t k = vertex.starts[row]; k < vertex.starts[row + 1]; ++k) {
                int lines[4] = {};
                sets_.key(vertex.externals[k]).lines(lines);
                const int first = lines[0] < sets_.n_holes ? 0 : sets_.n_holes;
                elements_.push_back({vertex.elements[k], lines[0] - first});
            }
            range.end = elements_.size();
        }
    }

    // In Subsets, single line k of a triple is at 1 + k, and the pair without it at 6 - k.
    // For a quadruple the pairs are at 5..10, and pair 5 + k is the complement of pair 10 - k.
    template <int Rank>
    void contract(int thread, const Amplitudes<W>& amplitudes) {
        Sums& sums = sums_[thread];
        for (auto [k, end] = share(amplitudes.size(), thread, residual_.threads); k < end; ++k) {
            const double t = amplitudes.values[k] * residual_.multiplicity(amplitudes.keys[k]);
            const Subsets subsets(sets_, amplitudes.keys[k], Rank);
            if constexpr (Rank == 3)
                contract_triple(subsets, t, sums);
            else
                contract_quadruple(subsets, t, sums);
        }
    }

    void contract_triple(const Subsets& s, double t, Sums& sums) const {
        for (int h = 0; h < 3; ++h) {
            const uint64_t hole = s.holes[1 + h], other_holes = s.holes[6 - h];
            const size_t hole_pair = other_holes / sets_.stride();
            for (int p = 0; p < 3; ++p) {
                const uint64_t particle = s.particles[1 + p], other_particles = s.particles[6 - p];
                const double signed_t = (h + p) % 2 ? -t : t;
                const uint64_t one_each = hole + particle, two_each = other_holes + other_particles;
                sums.closed[two_each] += signed_t * closing_[one_each];
                sums.closed[one_each] += signed_t * closing_[two_each];
                open(hole + other_particles, signed_t,
                     &sums.by_particle[(hole_pair * n_particles() + particle - 1) * n_particles()]);
                open(other_holes + particle, -signed_t,
                     &sums.by_hole[(other_particles * n_holes() + s.lines[h]) * n_holes()]);
            }
        }
    }

    void open(uint64_t internal, double t, double* sums) const {
        const auto [first, end] = opening_[internal];
        for (uint32_t k = first; k < end; ++k) sums[elements_[k].line] += t * elements_[k].value;
    }

    void contract_quadruple(const Subsets& s, double t, Sums& sums) const {
        constexpr double signs[6] = {1, -1, 1, 1, -1, 1};
        for (int h = 0; h < 6; ++h)
            for (int p = 0; p < 6; ++p)
                sums.closed[s.holes[10 - h] + s.particles[10 - p]] +=
                    signs[h] * signs[p] * t * closing_[s.holes[5 + h] + s.particles[5 + p]];
    }

    void spawn_sums(int thread) {
        const auto spawn = [&](std::vector<double>& sums, auto&& lines_of) {
            for (size_t at = 0; at < sums.size(); ++at) {
                if (sums[at] == 0) continue;
                const auto [open_lines, external] = lines_of(at);
                Diagram<W> diagram(sets_.decode(open_lines), {});
                diagram.add_external(external);
                if (!diagram.vanishes) residual_.spawn(thread, diagram, sums[at]);
                sums[at] = 0;
            }
        };
        const size_t o = n_holes(), v = n_particles();
        spawn(sums_[thread].closed, [&](size_t at) { return std::pair(at, Key<W>{}); });
        spawn(sums_[thread].by_particle, [&](size_t at) {
            return std::pair(at / (v * v) * sets_.stride() + 1 + at / v % v, Key<W>::of(o + at % v));
        });
        spawn(sums_[thread].by_hole, [&](size_t at) {
            return std::pair(at / (o * o) + sets_.hole_code(at / o % o), Key<W>::of(at % o));
        });
    }

    const LineSets<W>& sets_;
    Residual<W>& residual_;
    std::vector<double> closing_;  // by the code of Y
    std::vector<Range> opening_;   // by the code of Y, into elements_
    std::vector<Element> elements_;
    std::vector<Sums> sums_;
};

}  // namespace diagccmc
