use std::collections::BTreeMap;
use std::ffi::CString;
use std::fmt::Debug;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::Deserialize;
use serde_json::{Value, json};

use super::*;

fn fields(value: &impl Serialize) -> Vec<(String, Vec<u8>)> {
    flatten(Path::default(), value).unwrap().into_iter().map(|(path, leaf)| (path.text, leaf.encode())).collect()
}

fn read<T: DeserializeOwned>(fields: Vec<(impl AsRef<[u8]>, impl Into<Vec<u8>>)>) -> T {
    T::deserialize(Tree::assemble(0, fields).unwrap().unwrap()).unwrap()
}

fn assert_survives<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    assert_eq!(read::<T>(fields(&value)), value);
}

fn awkward_text() -> impl Strategy<Value = String> {
    let pieces = [".", "\\", "0", "7", "e", "ttl", "\"", "-", " ", "é", "null", "true", "nan", "[]", "{}"];
    prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..4).prop_map(|pieces| pieces.concat())
}

fn any_value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        awkward_text().prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 60, 6, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..13).prop_map(Value::from),
            prop::collection::vec((awkward_text(), inner), 0..6).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

    #[test]
    fn any_value_survives_whatever_the_order_of_its_fields(
        (value, fields) in any_value().prop_flat_map(|value| (Just(value.clone()), Just(fields(&value)).prop_shuffle()))
    ) {
        prop_assert_eq!(read::<Value>(fields), value);
    }

    #[test]
    fn any_hash_can_be_read(fields in prop::collection::vec((awkward_text(), awkward_text()), 0..8)) {
        let tree = Tree::assemble(0, fields).unwrap();
        prop_assert!(tree.map(Value::deserialize).transpose().is_ok());
    }
}

#[test]
fn the_stored_form_is_fixed() {
    let value = json!({"": [], "42": "42", "a.b\\": {}, "tags": ["red", null, 1.0, true]});
    let stored = [
        (r"\e", "[]"),
        (r"\42", r#""42""#),
        (r"a\.b\\", "{}"),
        ("tags.0", "red"),
        ("tags.1", "null"),
        ("tags.2", "1.0"),
        ("tags.3", "true"),
    ];
    assert_eq!(fields(&value), stored.map(|(path, leaf)| (path.into(), leaf.into())));
    assert_eq!(fields(&7), [(String::new(), "7".into())]);
}

#[test]
fn rusts_own_types_survive() {
    #[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    enum Shape {
        #[serde(rename = "1")]
        Unit,
        Newtype(Option<u8>),
        Tuple(i8, ()),
        Struct {
            sides: Vec<u8>,
        },
        Empty {},
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        Price { text: String, amount: f64 },
    }
    assert_survives([
        Shape::Unit,
        Shape::Newtype(None),
        Shape::Tuple(-1, ()),
        Shape::Struct { sides: vec![] },
        Shape::Empty {},
    ]);
    assert_survives(Tagged::Price { text: "1.0".into(), amount: 1.0 });
    assert_survives((
        u64::MAX,
        i128::MIN,
        u128::MAX,
        0.1f32,
        f64::MIN_POSITIVE,
        f64::NEG_INFINITY,
        '1',
        Some("null".to_owned()),
    ));
    assert_survives((
        BTreeMap::from([(0, 'a'), (-1, 'b')]),
        BTreeMap::from([(true, 1)]),
        BTreeMap::from([(Shape::Unit, 1)]),
    ));
    assert_survives([b"\xff", &b"12"[..], b""].map(|bytes| CString::new(bytes).unwrap()));
    assert!(read::<f64>(fields(&f64::NAN)).is_nan() && read::<f64>(fields(&-0.0)).is_sign_negative());
    assert!(flatten(Path::default(), &BTreeMap::from([([1], 1)])).is_err());
}

#[test]
fn a_field_from_another_client_is_read_as_the_type_asked_for() {
    assert_eq!(read::<(String, f64)>(vec![("0", "02134"), ("1", "3")]), ("02134".into(), 3.0));
}

#[test]
fn depth_is_bounded_in_both_directions() {
    let nested = |depth: usize| (0..depth).fold(json!(1), |inner, _| json!([inner]));
    assert_survives(nested(64));
    assert!(flatten(Path::default(), &nested(65)).is_err());
    assert!(Tree::assemble(0, vec![("a.".repeat(100_000), "1")]).is_err());
}
