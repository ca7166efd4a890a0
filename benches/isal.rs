//! Encoding on one core beside Intel ISA-L's Reed-Solomon, on the same bytes in the same buffer, taking turns.
//!
//! ISA-L is loaded when this runs, so nothing else needs it.

use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::time::{Duration, Instant};

use peelfs::code::{Layout, xor};

const ROUNDS: usize = 15;
const TURN: Duration = Duration::from_millis(40);

/// The loads: a name, the bytes of data in a stripe, and how many stripes are cycled through.
const LOADS: [(&str, usize, usize); 3] =
    [("in L2 cache", 448 << 10, 1), ("in L3 cache", 7 << 20, 1), ("streaming", 28 << 20, 12)];

struct Isal {
    cauchy_matrix: unsafe extern "C" fn(*mut u8, c_int, c_int),
    init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    encode: unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *mut u8, *const *mut u8),
}

impl Isal {
    fn load() -> Option<Isal> {
        /// # Safety
        /// `library` is open, and `F` is the type of the function that `name` names.
        unsafe fn function<F>(library: *mut c_void, name: &CStr) -> Option<F> {
            // SAFETY: the caller vouches for both.
            unsafe {
                let address = libc::dlsym(library, name.as_ptr());
                (!address.is_null()).then(|| std::mem::transmute_copy(&address))
            }
        }
        // SAFETY: the fields have the types in isa-l/erasure_code.h, and the library is never closed.
        unsafe {
            let library =
                Some(libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW)).filter(|open| !open.is_null())?;
            Some(Isal {
                cauchy_matrix: function(library, c"gf_gen_cauchy1_matrix")?,
                init_tables: function(library, c"ec_init_tables")?,
                encode: function(library, c"ec_encode_data")?,
            })
        }
    }

    /// An encoder of `k` data shards, followed by `parity` more of the same length.
    fn encoder(&self, k: usize, parity: usize) -> impl Fn(&mut [&mut [u8]]) {
        let (mut matrix, mut tables) = (vec![0; (k + parity) * k], vec![0; 32 * k * parity]);
        // SAFETY: both buffers have the sizes that the header asks for.
        unsafe {
            (self.cauchy_matrix)(matrix.as_mut_ptr(), (k + parity) as c_int, k as c_int);
            (self.init_tables)(k as c_int, parity as c_int, matrix[k * k..].as_ptr(), tables.as_mut_ptr());
        }
        move |shards| {
            let len = shards[0].len();
            assert!(shards.len() == k + parity && shards.iter().all(|shard| shard.len() == len));
            let pointers: Vec<*mut u8> = shards.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
            let (data, coding) = (pointers.as_ptr(), pointers[k..].as_ptr());
            // SAFETY: the shards were just counted and measured.
            unsafe { (self.encode)(len as c_int, k as c_int, parity as c_int, tables.as_ptr(), data, coding) }
        }
    }
}

/// One encoder's view of the buffer: stripes of `n` cells, `k` of them data.
struct Shape {
    n: usize,
    k: usize,
    data: usize,
    stripes: usize,
}

impl Shape {
    /// Bytes of data encoded a second, over one turn.
    fn speed(&self, buffer: &mut [u8], encode: impl Fn(&mut [&mut [u8]])) -> f64 {
        let cell = (self.data / self.k) & !63;
        // The gap keeps cells from falling on the same cache sets, which would slow either encoder.
        let mut cells: Vec<&mut [u8]> = buffer.chunks_exact_mut(cell + 320).map(|room| &mut room[..cell]).collect();
        let cells = &mut cells[..self.n * self.stripes];
        let (start, used, mut passes) = (Instant::now(), processor_seconds(), 0);
        while start.elapsed() < TURN {
            cells.chunks_mut(self.n).for_each(|stripe| encode(black_box(stripe)));
            passes += 1;
        }
        (passes * self.stripes * self.k * cell) as f64 / (processor_seconds() - used)
    }
}

/// Reads each data shard once and writes each parity shard once. It is no code, but it shows what the memory allows.
fn one_pass(shards: &mut [&mut [u8]], parity: usize) {
    let (data, outputs) = shards.split_at_mut(shards.len() - parity);
    for (first, output) in outputs.iter_mut().enumerate() {
        xor(output, &data[first..].iter().step_by(parity).map(|shard| &**shard).collect::<Vec<_>>());
    }
}

/// Unlike the wall clock, this stands still while other programs have the core.
fn processor_seconds() -> f64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is valid to write.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    now.tv_sec as f64 + now.tv_nsec as f64 / 1e9
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() {
    let Some(isal) = Isal::load() else {
        return eprintln!("skipped: cannot load libisal.so.2; on Debian or Ubuntu, `apt install libisal2`");
    };
    let mut memory = vec![0; LOADS.iter().map(|(_, data, stripes)| 2 * data * stripes).max().unwrap_or(0)];
    fastrand::fill(&mut memory);
    let aligned = memory.as_ptr().align_offset(4096);
    let buffer = &mut memory[aligned..];

    println!("{:<26}{:<13}{:>8}{:>8}{:>8}{:>10}", "GB/s of data", "", "peelfs", "ISA-L", "ratio", "one pass");
    for (disks, t, r) in [(6, 2, 4), (14, 4, 4)] {
        let layout = Layout::for_disks(disks, Some(t), Some(r)).unwrap();
        let reed_solomon = isal.encoder(disks - t, t);
        for (load, data, stripes) in LOADS {
            let ours = Shape { n: layout.n(), k: layout.k(), data, stripes };
            let theirs = Shape { n: disks, k: disks - t, data, stripes };
            let round = |_| {
                let peelfs = ours.speed(buffer, |cells| layout.encode(cells));
                let isal = theirs.speed(buffer, &reed_solomon);
                [peelfs / 1e9, isal / 1e9, peelfs / isal, theirs.speed(buffer, |shards| one_pass(shards, t)) / 1e9]
            };
            let rounds: Vec<[f64; 4]> = (0..ROUNDS).map(round).collect();
            let [peelfs, isal, ratio, pass] = [0, 1, 2, 3].map(|i| median(rounds.iter().map(|round| round[i])));
            let name = format!("t={t} r={r} beside {}+{t}", disks - t);
            println!("{name:<26}{load:<13}{peelfs:>8.1}{isal:>8.1}{ratio:>8.2}{pass:>10.1}");
        }
    }
}
