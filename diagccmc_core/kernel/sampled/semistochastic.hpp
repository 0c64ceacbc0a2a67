// The diagrams that take one triple or quadruple down to the singles and doubles, summed exactly.
#pragma once

#include "../diagrams/residual.hpp"
#include "../diagrams/vertices.hpp"

namespace diagccmc {

template <int W>
class ExactContraction {
public:
    // `closing` are vertices with no external line, and `opening` those with one. `labels` give
    // each line's spin and irrep, such that they XOR to 0 over any excitor or vertex.
    ExactContraction(const Vertices<W>& vertices, const std::vector<int>& closing,
                     const std::vector<int>& opening, std::vector<int> labels,
                     Residual<W>& residual)
        : sets_(vertices.sets),
          residual_(residual),
          labels_(std::move(labels)),
          closing_(sets_.n_codes()),
          holes_(labels_, 0, sets_.n_holes),
          particles_(labels_, sets_.n_holes, sets_.n_particles),
          sums_(residual.threads) {
        holes_.rows.resize(size_t(n_subsets(sets_.n_holes)) * sets_.n_particles);
        particles_.rows.resize(sets_.stride() * sets_.n_holes);
        for (int index : closing) {
            const Vertex& vertex = vertices[index];
            for (size_t row = 0; row < vertex.n_rows(); ++row)
                closing_[sets_.code(vertex.internal(row))] = vertex.elements[vertex.starts[row]];
        }
        for (int index : opening)
            for (size_t row = 0; row < vertices[index].n_rows(); ++row)
                add_row(vertices[index], row);
        for (Sums& sums : sums_) {
            sums.closed.resize(sets_.n_codes());
            sums.by_particle.resize(holes_.rows.size() * particles_.width);
            sums.by_hole.resize(particles_.rows.size() * holes_.width);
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
    static constexpr size_t lanes = 4;

    // The vertex whose external line is a hole, or the one whose external line is a particle.
    // Symmetry confines each row to the lines of one label, so the rows are short and dense.
    struct Opening {
        struct Row {
            uint32_t first = 0, size = 0;
        };
        std::vector<std::vector<int>> lines;  // by label
        size_t width = 0;
        std::vector<Row> rows;  // by the three internal lines
        std::vector<double> elements;

        Opening(const std::vector<int>& labels, int first, int count)
            : lines(std::bit_ceil(unsigned(std::ranges::max(labels)) + 1)) {
            for (int line = first; line < first + count; ++line)
                lines[labels[line]].push_back(line);
            for (const auto& of_label : lines) width = std::max(width, padded(of_label.size()));
        }

        void add_to(double* __restrict sums, size_t row, double t) const {
            const double* __restrict values = elements.data() + rows[row].first;
            for (size_t k = 0; k < rows[row].size; k += lanes)
                for (size_t lane = 0; lane < lanes; ++lane) sums[k + lane] += t * values[k + lane];
        }
    };
    // By the lines that the excitor keeps, then by the vertex's external line.
    struct Sums {
        std::vector<double> closed, by_particle, by_hole;
    };

    static size_t padded(size_t n) { return (n + lanes - 1) / lanes * lanes; }

    // Sets of three lines are numbered with the particles slowest, as the amplitudes are sorted.
    size_t two_particles(uint64_t particles, int hole) const {
        return particles * sets_.n_holes + hole;
    }
    size_t two_holes(int particle, int i, int j) const {
        return size_t(particle - sets_.n_holes) * n_subsets(sets_.n_holes) + j * (j - 1) / 2 + i;
    }

    void add_row(const Vertex& vertex, size_t row) {
        int y[4] = {}, x[4] = {};
        sets_.key(vertex.internal(row)).lines(y);
        const bool gives_hole = y[1] < sets_.n_holes;
        Opening& opening = gives_hole ? holes_ : particles_;
        const std::vector<int>& lines =
            opening.lines[labels_[y[0]] ^ labels_[y[1]] ^ labels_[y[2]]];
        auto& [first, size] =
            opening.rows[gives_hole ? two_holes(y[2], y[0], y[1])
                                    : two_particles(sets_.particle_code(y[1], y[2]), y[0])];
        if (size == 0) {
            first = opening.elements.size(), size = padded(lines.size());
            opening.elements.resize(first + size);
        }
        for (size_t k = vertex.starts[row]; k < vertex.starts[row + 1]; ++k) {
            sets_.key(vertex.externals[k]).lines(x);
            const auto found = std::ranges::find(lines, x[0]);
            if (found == lines.end())
                throw std::invalid_argument("an integral breaks the symmetry");
            opening.elements[first + (found - lines.begin())] += vertex.elements[k];
        }
    }

    template <int Rank>
    [[gnu::flatten]] void contract(int thread, const Amplitudes<W>& amplitudes) {
        for (auto [k, end] = share(amplitudes.size(), thread, residual_.threads); k < end; ++k) {
            const double t = amplitudes.values[k] * residual_.multiplicity(amplitudes.keys[k]);
            const Subsets subsets(sets_, amplitudes.keys[k], Rank);
            if constexpr (Rank == 3)
                contract_triple(subsets, t, sums_[thread]);
            else
                contract_quadruple(subsets, t, sums_[thread]);
        }
    }

    // In Subsets, line k of a triple is at 1 + k, and the pair without it at 6 - k.
    void contract_triple(const Subsets& s, double t, Sums& sums) const {
        for (int h = 0; h < 3; ++h)
            for (int p = 0; p < 3; ++p) {
                const double signed_t = (h + p) % 2 ? -t : t;
                const int hole = s.lines[h], particle = s.lines[3 + p];
                const size_t with_hole = two_particles(s.particles[6 - p], hole);
                const size_t with_particle =
                    two_holes(particle, s.lines[h == 0], s.lines[2 - (h == 2)]);
                particles_.add_to(&sums.by_particle[with_particle * particles_.width], with_hole,
                                  signed_t);
                holes_.add_to(&sums.by_hole[with_hole * holes_.width], with_particle, -signed_t);
                if (labels_[hole] != labels_[particle]) continue;
                const uint64_t single = s.holes[1 + h] + s.particles[1 + p];
                const uint64_t pair = s.holes[6 - h] + s.particles[6 - p];
                sums.closed[pair] += signed_t * closing_[single];
                sums.closed[single] += signed_t * closing_[pair];
            }
    }

    // In Subsets, the pairs of a quadruple are at 5 + k, and their complements at 10 - k.
    void contract_quadruple(const Subsets& s, double t, Sums& sums) const {
        constexpr double signs[6] = {1, -1, 1, 1, -1, 1};
        int hole_labels[6], particle_labels[6];
        for (int q = 1, k = 0; q < 4; ++q)
            for (int p = 0; p < q; ++p, ++k) {
                hole_labels[k] = labels_[s.lines[p]] ^ labels_[s.lines[q]];
                particle_labels[k] = labels_[s.lines[4 + p]] ^ labels_[s.lines[4 + q]];
            }
        uint64_t allowed = 0;
        for (int h = 0; h < 6; ++h)
            for (int p = 0; p < 6; ++p)
                allowed |= uint64_t(hole_labels[h] == particle_labels[p]) << (8 * h + p);
        for (; allowed; allowed &= allowed - 1) {
            const int h = std::countr_zero(allowed) / 8, p = std::countr_zero(allowed) % 8;
            sums.closed[s.holes[10 - h] + s.particles[10 - p]] +=
                signs[h] * signs[p] * t * closing_[s.holes[5 + h] + s.particles[5 + p]];
        }
    }

    void spawn_sums(int thread) {
        Sums& sums = sums_[thread];
        for (size_t code = 0; code < sums.closed.size(); ++code)
            if (sums.closed[code] != 0) spawn(thread, sets_.decode(code), {}, sums.closed[code]);
        const int o = sets_.n_holes, n = o + sets_.n_particles;
        const auto open = [&](const Opening& opening, double* values, int p, int q, int r) {
            const Key<W> kept = Key<W>::of(p) ^ Key<W>::of(q) ^ Key<W>::of(r);
            for (int line : opening.lines[labels_[p] ^ labels_[q] ^ labels_[r]])
                spawn(thread, kept, Key<W>::of(line), *values++);
        };
        for (int b = o; b < n; ++b)
            for (int j = 0; j < o; ++j) {
                for (int i = 0; i < j; ++i)
                    open(particles_, &sums.by_particle[two_holes(b, i, j) * particles_.width], i, j,
                         b);
                for (int a = o; a < b; ++a)
                    open(holes_,
                         &sums.by_hole[two_particles(sets_.particle_code(a, b), j) * holes_.width],
                         j, a, b);
            }
    }

    void spawn(int thread, const Key<W>& kept, const Key<W>& external, double& sum) {
        Diagram<W> diagram(kept, {});
        diagram.add_external(external);
        if (sum != 0 && !diagram.vanishes()) residual_.spawn(thread, diagram, sum);
        sum = 0;
    }

    const LineSets<W>& sets_;
    Residual<W>& residual_;
    const std::vector<int> labels_;
    std::vector<double> closing_;  // by the code of Y
    Opening holes_, particles_;
    std::vector<Sums> sums_;
};

}  // namespace diagccmc
