import random

from store.string_interner import ByteStrings, StringInterner


def test_an_interner_finds_the_same_numbers_as_a_dict():
    rng, interner, numbers = random.Random(0), StringInterner(), {}
    for _ in range(300):
        sizes = rng.choices([0, 1, 2, 7, 33, 1500], k=rng.randint(1, 40))
        words = [b"a" * size + bytes(rng.choices(b"\0ab", k=rng.randrange(7))) for size in sizes]
        assert interner.find(ByteStrings.of(words)).tolist() == [numbers.get(w, -1) for w in words]
        interner.add(new := list(dict.fromkeys(word for word in words if word not in numbers)))
        numbers |= {word: number for number, word in enumerate(new, len(numbers))}
    assert len(interner) == len(numbers) > 1000
