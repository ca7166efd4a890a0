//! Small finite fields. An element is a polynomial over a prime field, written as a number in that base.

/// The prime of which `order` is a power, if there is one.
pub fn characteristic(order: usize) -> Option<usize> {
    let prime = (2..=order).find(|&divisor| order.is_multiple_of(divisor))?;
    (prime.pow(order.ilog(prime)) == order).then_some(prime)
}

pub struct Field {
    pub order: usize,
    sums: Vec<usize>,
    products: Vec<usize>,
}

impl Field {
    /// The field of this order, if there is one.
    pub fn new(order: usize) -> Option<Field> {
        let prime = characteristic(order)?;
        let digits = || (0..order.ilog(prime)).map(|digit| prime.pow(digit));
        let add = |a: usize, b: usize| digits().map(|place| (a / place + b / place) % prime * place).sum::<usize>();
        // Each choice of what x^degree equals gives a ring. It is a field if the powers of x take every value.
        let powers = (1..order).find_map(|overflow| {
            let times_x = |&a: &usize| Some((0..a * prime / order).fold(a * prime % order, |b, _| add(b, overflow)));
            let powers: Vec<usize> = std::iter::successors(Some(1), times_x).take(order).collect();
            (powers[1..].iter().position(|&power| power == 1) == Some(order - 2)).then_some(powers)
        })?;
        let mut products = vec![0; order * order];
        for i in 0..order - 1 {
            for j in 0..order - 1 {
                products[powers[i] * order + powers[j]] = powers[(i + j) % (order - 1)];
            }
        }
        let sums = (0..order * order).map(|pair| add(pair / order, pair % order)).collect();
        Some(Field { order, sums, products })
    }

    pub fn add(&self, a: usize, b: usize) -> usize {
        self.sums[a * self.order + b]
    }

    pub fn mul(&self, a: usize, b: usize) -> usize {
        self.products[a * self.order + b]
    }

    pub fn neg(&self, a: usize) -> usize {
        (0..self.order).find(|&b| self.add(a, b) == 0).unwrap_or(0)
    }

    /// The inverse, or 0 for 0.
    pub fn inv(&self, a: usize) -> usize {
        (0..self.order).find(|&b| self.mul(a, b) == 1).unwrap_or(0)
    }
}
