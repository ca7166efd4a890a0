//! XOR of many buffers in one pass, on the widest vectors that the processor has.

/// Sets `dst` to the XOR of `sources`, or to zeros if there are none.
///
/// It uses AVX-512 or AVX2 where the processor has them, and reads and writes each byte once.
///
/// ```
/// let mut parity = [0; 2];
/// peelfs::code::xor(&mut parity, &[&[1, 2], &[4, 8], &[1, 1]]);
/// assert_eq!(parity, [4, 11]);
/// ```
///
/// # Panics
/// If a source is not as long as `dst`.
pub fn xor(dst: &mut [u8], sources: &[&[u8]]) {
    xor_streaming(dst, sources, &[], None);
}

/// Like [`xor`], for bytes that are not in the processor's cache. Meanwhile it has as many fetched from the start of each of
/// `next`. It also puts the result into `copy`, past the cache, which saves fetching what that held.
pub(super) fn xor_streaming(dst: &mut [u8], sources: &[&[u8]], next: &[*const u8], copy: Option<&mut [u8]>) {
    let mut lens = sources.iter().copied().chain(copy.as_deref()).map(<[u8]>::len);
    assert!(lens.all(|len| len == dst.len()), "XOR of buffers of different lengths");
    let Some((first, rest)) = sources.split_first() else {
        return copy.into_iter().chain([dst]).for_each(|bytes| bytes.fill(0));
    };
    #[cfg(target_arch = "x86_64")]
    {
        if is_x86_feature_detected!("avx512f") {
            // SAFETY: the processor has the feature.
            return unsafe { x86::avx512(dst, first, rest, next, copy) };
        }
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has the feature.
            return unsafe { x86::avx2(dst, first, rest, next, copy) };
        }
    }
    portable(dst, first, rest, next, copy);
}

#[inline(always)]
fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is only a hint, which may name any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// Defines a kernel that keeps four `$vector`s in registers while it passes over the sources. `$stream` stores one at an
/// aligned address, and `$fence` waits for those stores.
macro_rules! kernel {
    ($(#[$attribute:meta])* $visibility:vis fn $name:ident, $vector:ty, $xor:expr, $stream:expr, $fence:expr) => {
        $(#[$attribute])*
        $visibility fn $name(dst: &mut [u8], first: &[u8], rest: &[&[u8]], next: &[*const u8], copy: Option<&mut [u8]>) {
            const CACHE_LINE: usize = 64;
            const STRIDE: usize = size_of::<[$vector; 4]>();
            let load = |source: &[u8], at: usize| {
                // SAFETY: the slice holds STRIDE bytes, and any bytes make a vector.
                unsafe { source[at..at + STRIDE].as_ptr().cast::<[$vector; 4]>().read_unaligned() }
            };
            let (is_copied, copy) = (copy.is_some(), copy.unwrap_or_default());
            let is_streamed = is_copied && copy.as_ptr().cast::<$vector>().is_aligned();
            let (strides, tail) = dst.as_chunks_mut::<STRIDE>();
            let mut at = 0;
            for stride in strides {
                for start in next {
                    (0..STRIDE / CACHE_LINE).for_each(|line| prefetch(start.wrapping_add(at + line * CACHE_LINE)));
                }
                let mut sum = load(first, at);
                for source in rest {
                    let [a, b, c, d] = load(source, at);
                    sum = [$xor(sum[0], a), $xor(sum[1], b), $xor(sum[2], c), $xor(sum[3], d)];
                }
                // SAFETY: the sizes are equal, and vectors have no padding.
                *stride = unsafe { std::mem::transmute::<[$vector; 4], [u8; STRIDE]>(sum) };
                if is_streamed {
                    let target = copy[at..at + STRIDE].as_mut_ptr().cast::<$vector>();
                    // SAFETY: the slice is aligned and holds four vectors, and nothing touches it before the fence.
                    sum.into_iter().enumerate().for_each(|(index, vector)| unsafe { $stream(target.add(index), vector) });
                }
                at += STRIDE;
            }
            for (byte, at) in tail.iter_mut().zip(at..) {
                *byte = rest.iter().fold(first[at], |sum, source| sum ^ source[at]);
            }
            if is_copied {
                $fence;
                let streamed = if is_streamed { at } else { 0 };
                copy[streamed..].copy_from_slice(&dst[streamed..]);
            }
        }
    };
}

kernel!(fn portable, u128, std::ops::BitXor::bitxor, std::ptr::write, {});

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{
        __m256i, __m512i, _mm_sfence, _mm256_stream_si256, _mm256_xor_si256, _mm512_stream_si512, _mm512_xor_si512,
    };

    use super::prefetch;

    kernel!(
        #[target_feature(enable = "avx512f")]
        pub fn avx512, __m512i, _mm512_xor_si512, _mm512_stream_si512, fence()
    );
    kernel!(#[target_feature(enable = "avx2")] pub fn avx2, __m256i, _mm256_xor_si256, _mm256_stream_si256, fence());

    #[allow(unused_unsafe, reason = "the oldest Rust that is supported calls it unsafe")]
    fn fence() {
        // SAFETY: every x86-64 processor has it.
        unsafe { _mm_sfence() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agrees_with_bytewise(kernel: impl Fn(&mut [u8], &[u8], &[&[u8]], &[*const u8], Option<&mut [u8]>)) {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = (0..4096).map(|_| rng.u8(..)).collect();
        for len in [0, 1, 63, 64, 127, 128, 255, 256, 257, 1000, 2048] {
            for count in 1..10 {
                let sources: Vec<&[u8]> = (0..count).map(|_| &bytes[rng.usize(..2048)..][..len]).collect();
                let expected: Vec<u8> = (0..len).map(|at| sources.iter().fold(0, |sum, s| sum ^ s[at])).collect();
                let mut dst = vec![0xAA; len + 1];
                kernel(&mut dst[1..], sources[0], &sources[1..], &[bytes.as_ptr()], None);
                assert_eq!(dst[1..], expected, "{count} sources of {len} bytes");
                for skew in [0, 1, 16, 32] {
                    let (mut dst, mut copy) = (vec![0xAA; len], vec![0xAA; len + 128]);
                    let start = copy.as_ptr().align_offset(64) + skew;
                    kernel(&mut dst, sources[0], &sources[1..], &[], Some(&mut copy[start..][..len]));
                    assert!(dst == expected && copy.drain(start..start + len).eq(dst), "{count}, {len}, {skew}");
                    assert_eq!(copy, [0xAA; 128]);
                }
            }
        }
    }

    #[test]
    fn every_kernel_agrees_with_bytewise_xor() {
        agrees_with_bytewise(portable);
        #[cfg(target_arch = "x86_64")]
        {
            if is_x86_feature_detected!("avx2") {
                // SAFETY: the processor has the feature.
                agrees_with_bytewise(|dst, first, rest, next, copy| unsafe { x86::avx2(dst, first, rest, next, copy) });
            }
            if is_x86_feature_detected!("avx512f") {
                // SAFETY: the processor has the feature.
                agrees_with_bytewise(|dst, first, rest, next, copy| unsafe {
                    x86::avx512(dst, first, rest, next, copy)
                });
            }
        }
    }

    #[test]
    fn no_sources_give_zeros() {
        let mut dst = [7; 300];
        xor(&mut dst, &[]);
        assert_eq!(dst, [0; 300]);
    }
}
