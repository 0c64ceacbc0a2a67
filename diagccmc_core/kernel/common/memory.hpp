// Vectors for tables that are large and read at random.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>
#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace diagccmc {

constexpr size_t huge_page = 1 << 21, cache_line = 64;

// With small pages most reads of such a table would miss the TLB.
template <class T, bool clears = true>
struct HugePageAllocator {
    using value_type = T;
    template <class Other>
    struct rebind {
        using other = HugePageAllocator<Other, clears>;
    };

    HugePageAllocator() = default;
    template <class Other>
    HugePageAllocator(const HugePageAllocator<Other, clears>&) {}
    bool operator==(const HugePageAllocator&) const = default;

    T* allocate(size_t n) {
        T* memory = static_cast<T*>(::operator new(n * sizeof(T), alignment(n)));
#if defined(MADV_HUGEPAGE)
        if (n * sizeof(T) >= huge_page) madvise(memory, n * sizeof(T), MADV_HUGEPAGE);
#endif
        return memory;
    }
    void deallocate(T* memory, size_t n) { ::operator delete(memory, alignment(n)); }

    // Left to itself, a vector would write every new element.
    template <class... Arguments>
    void construct(T* place, Arguments&&... arguments) {
        if constexpr (clears || sizeof...(Arguments))
            new (place) T(std::forward<Arguments>(arguments)...);
    }

private:
    static std::align_val_t alignment(size_t n) {
        return std::align_val_t(n * sizeof(T) >= huge_page ? huge_page : cache_line);
    }
};

template <class T>
using Table = std::vector<T, HugePageAllocator<T>>;
// Its new elements are not cleared, so pages that are never used take no memory.
template <class T>
using RawTable = std::vector<T, HugePageAllocator<T, false>>;

}  // namespace diagccmc
