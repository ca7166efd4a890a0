//! A secret key, and what is done with it.
//!
//! Whatever is encrypted gets a key of its own, from a random salt. So no key stream is used twice, even by two copies
//! of one pool.

use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, StreamingEncryptingKey, UnboundCipherKey};
use aws_lc_rs::iv::FixedLength;
use zeroize::Zeroizing;

pub const SALT: usize = 16;
pub type Salt = [u8; SALT];
pub(super) type Secret = Zeroizing<[u8; 32]>;

const AES_BLOCK: usize = 16;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

pub struct Cipher {
    pub(super) secret: Secret,
    stream: EncryptingKey,
    authentication: Secret,
}

fn derive(secret: &Secret, purpose: u8, detail: &[u8]) -> Secret {
    Zeroizing::new(blake3::Hasher::new_keyed(secret).update(&[purpose]).update(detail).finalize().into())
}

fn stream_key(secret: &Secret) -> UnboundCipherKey {
    UnboundCipherKey::new(&AES_256, &derive(secret, 1, &[])[..]).expect("the key has the length of AES-256")
}

fn counter(block: u64) -> EncryptionContext {
    EncryptionContext::Iv128(FixedLength::from(u128::from(block).to_be_bytes()))
}

impl Cipher {
    pub(super) fn new(secret: Secret) -> Cipher {
        Cipher {
            stream: EncryptingKey::ctr(stream_key(&secret)).expect("AES has a counter mode"),
            authentication: derive(&secret, 2, &[]),
            secret,
        }
    }

    /// The key of one stripe, record, run or page.
    pub fn salted(&self, salt: &Salt) -> Cipher {
        Cipher::new(derive(&self.secret, 0, salt))
    }

    /// A tag that only a holder of the key can make, for these `bytes` in the place that `identity` names.
    pub fn tag(&self, identity: &[u8], bytes: &[u8]) -> [u8; 32] {
        blake3::keyed_hash(&derive(&self.authentication, 3, identity), bytes).into()
    }

    /// Makes the same tag as [`Cipher::tag`], of bytes that come in pieces.
    pub fn tagger(&self, identity: &[u8]) -> blake3::Hasher {
        blake3::Hasher::new_keyed(&derive(&self.authentication, 3, identity))
    }

    /// Encrypts or decrypts `bytes`, which begin at `offset` of what the key is for.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        let from_block = |block: u64, bytes: &mut [u8]| {
            self.stream.less_safe_encrypt(bytes, counter(block)).expect("counter mode takes any length");
        };
        let skipped = offset as usize % AES_BLOCK;
        let (head, rest) = bytes.split_at_mut(((AES_BLOCK - skipped) % AES_BLOCK).min(bytes.len()));
        if !head.is_empty() {
            let mut block = [0; AES_BLOCK];
            block[skipped..][..head.len()].copy_from_slice(head);
            from_block(offset / AES_BLOCK as u64, &mut block);
            head.copy_from_slice(&block[skipped..][..head.len()]);
        }
        from_block(offset.div_ceil(AES_BLOCK as u64), rest);
    }

    /// Encrypts or decrypts from one buffer into another of its length, which for many bytes is quicker than a copy first.
    pub fn transcribe(&self, offset: u64, from: &[u8], to: &mut [u8]) {
        const MANY: usize = 16 << 10;
        let start =
            if from.len() < MANY { from.len() } else { (offset.next_multiple_of(AES_BLOCK as u64) - offset) as usize };
        let end = from.len() - (from.len() - start) % AES_BLOCK;
        for edge in [0..start, end..from.len()].into_iter().filter(|edge| !edge.is_empty()) {
            to[edge.clone()].copy_from_slice(&from[edge.clone()]);
            self.apply(offset + edge.start as u64, &mut to[edge]);
        }
        if start < end {
            let stream = StreamingEncryptingKey::less_safe_ctr(
                stream_key(&self.secret),
                counter(offset.div_ceil(AES_BLOCK as u64)),
            );
            let done = stream.and_then(|mut stream| {
                Ok(stream.less_safe_update(&from[start..end], &mut to[start..end])?.written().len())
            });
            assert_eq!(done, Ok(end - start), "counter mode takes whole blocks as they come");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_part_is_encrypted_as_it_is_in_the_whole() {
        let (cipher, mut whole) = (Cipher::new(Zeroizing::new([7; 32])), [0; 100]);
        cipher.apply(0, &mut whole);
        assert!(whole.chunks(4).all(|word| word != [0; 4]));
        for (start, end) in (0..50).flat_map(|start| (start..100).map(move |end| (start, end))) {
            let mut part = vec![0; end - start];
            cipher.apply(start as u64, &mut part);
            assert_eq!(part, whole[start..end]);
        }
        for (offset, len) in (0..18).flat_map(|offset| [5, 20_000, 20_007].map(|len| (offset, len))) {
            let (mut in_place, mut copy) = (vec![9; len], vec![0; len]);
            cipher.transcribe(offset, &in_place, &mut copy);
            cipher.apply(offset, &mut in_place);
            assert!(copy == in_place);
        }
    }
}
