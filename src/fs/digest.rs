//! A digest of a file's contents that does not depend on where its holes are, and costs nothing for them.

/// Each aligned block of this many bytes is hashed with its number, unless it is all zeros.
const BLOCK_LEN: u64 = 64 << 10;

pub type FileDigest = [u8; 32];

/// Takes the data of one file in the order of its offsets. What it is not given counts as zeros.
pub struct Digester {
    size: u64,
    bytes: blake3::Hasher,
    /// The file's size, and the number of each block in `bytes`.
    numbers: blake3::Hasher,
    /// A block that has been given in part, with its number.
    partial: Option<(u64, Vec<u8>)>,
}

impl Digester {
    pub fn new(size: u64) -> Digester {
        let mut numbers = blake3::Hasher::new();
        numbers.update(&size.to_le_bytes());
        Digester { size, bytes: blake3::Hasher::new(), numbers, partial: None }
    }

    /// Adds `bytes` at `offset`. They lie after all that was added before, and any past the file's size are ignored.
    pub fn update(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() && offset < self.size {
            let (number, start) = (offset / BLOCK_LEN, (offset % BLOCK_LEN) as usize);
            let block_len = (self.size - number * BLOCK_LEN).min(BLOCK_LEN) as usize;
            let (piece, rest) = bytes.split_at(bytes.len().min(block_len - start));
            if self.partial.as_ref().is_some_and(|(partial, _)| *partial != number) {
                self.add_partial();
            }
            if piece.len() == block_len {
                self.add_block(number, piece);
            } else {
                let (_, block) = self.partial.get_or_insert_with(|| (number, vec![0; block_len]));
                block[start..][..piece.len()].copy_from_slice(piece);
            }
            (offset, bytes) = (offset + piece.len() as u64, rest);
        }
    }

    fn add_partial(&mut self) {
        if let Some((number, block)) = self.partial.take() {
            self.add_block(number, &block);
        }
    }

    fn add_block(&mut self, number: u64, block: &[u8]) {
        if block.chunks(256).any(|chunk| chunk.iter().fold(0, |bits, byte| bits | byte) != 0) {
            self.numbers.update(&number.to_le_bytes());
            self.bytes.update(block);
        }
    }

    pub fn finish(mut self) -> FileDigest {
        self.add_partial();
        self.numbers.update(self.bytes.finalize().as_bytes()).finalize().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The digest of `file`, given in random pieces of which those with only zeros may be left out.
    fn digest(file: &[u8], random: &mut fastrand::Rng) -> FileDigest {
        let (mut digester, mut offset) = (Digester::new(file.len() as u64), 0);
        while offset < file.len() {
            let piece = &file[offset..file.len().min(offset + random.usize(1..150_000))];
            if piece.iter().any(|byte| *byte != 0) || random.bool() {
                digester.update(offset as u64, piece);
            }
            offset += piece.len();
        }
        digester.finish()
    }

    #[test]
    fn only_the_contents_decide_the_digest() {
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..40 {
            let mut file = vec![0; random.usize(1..500_000)];
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..file.len());
                file[at] = random.u8(1..);
            }
            let (original, mut changed) = (digest(&file, random), file.clone());
            assert_eq!(digest(&file, random), original);
            changed[random.usize(..file.len())] ^= 1;
            let gap = [0; BLOCK_LEN as usize];
            for other in [changed, [&file[..], &[0]].concat()] {
                assert_ne!(digest(&other, random), original);
            }
            let block = [7; BLOCK_LEN as usize];
            assert_ne!(digest(&[gap, block].concat(), random), digest(&[block, gap].concat(), random));
        }
    }
}
