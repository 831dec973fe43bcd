use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use ringcache_client::{Client, Error, Object, Ttl};
use serde_json::{Value, json};

use crate::support::{Cluster, HOUR, Node, eventually};

const MOMENT: Duration = Duration::from_millis(1);

async fn read(part: &Object) -> Option<Value> {
    part.get().await.unwrap()
}

/// The part's TTL to the nearest hour, or zero if it has none.
async fn hours(part: &Object) -> Option<u64> {
    part.ttl()
        .await
        .unwrap()
        .map(|ttl| if let Ttl::Expires(left) = ttl { (left + HOUR / 2).as_secs() / 3600 } else { 0 })
}

async fn fields(cache: &Client, key: &str) -> Vec<String> {
    let fields = cache.hash(key).fields().await.unwrap();
    let mut fields: Vec<String> = fields.into_iter().map(|field| String::from_utf8(field.into()).unwrap()).collect();
    fields.sort();
    fields
}

#[tokio::test]
async fn parts_are_read_replaced_and_removed_and_redis_clients_see_them() -> Result<(), Error> {
    let cluster = Cluster::start(3, &[]).await;
    let (cache, mut redis) = (cluster.client().await, cluster[0].plain().await);
    let user = cache.object("user");
    assert_eq!((read(&user).await, read(&user.at("name")).await, user.at("name").remove().await?), (None, None, false));
    user.set(&json!({"visits": 1, "address": {"city": "London", "zip": "02134"}, "addressed": null})).await?;
    assert_eq!(redis.run("HGET user address.city").await, "London");
    assert_eq!(redis.run("HINCRBY user visits 2").await, 3);
    assert_eq!((user.at("visits").get().await?, user.at("addressed").get().await?), (Some(3), Some(None::<u8>)));
    assert_eq!(read(&user.at("address")).await, Some(json!({"city": "London", "zip": "02134"})));

    user.at("address").set(&["a", "b"]).await?;
    user.at("visits").field("example.com").set(&5).await?;
    assert_eq!(fields(&cache, "user").await, ["address.0", "address.1", "addressed", r"visits.example\.com"]);
    assert!(matches!(user.at("address.city").set("x").await, Err(Error::Rejected(why)) if why.contains("an array")));
    assert!(matches!(user.at("visits.0").set("x").await, Err(Error::Rejected(why)) if why.contains("a map")));
    assert!(matches!(user.at("address").get::<u8>().await, Err(Error::Encoding(_))));

    assert!(user.at("address.0").remove().await? && user.at(r"visits.example\.com").remove().await?);
    assert_eq!(read(&user).await, Some(json!({"address": ["b"], "addressed": null, "visits": {}})));
    assert_eq!(read(&user.at("address").index(1)).await, Some(json!("b")));
    user.set("scalar").await?;
    assert_eq!((read(&user).await, fields(&cache, "user").await), (Some(json!("scalar")), vec![String::new()]));
    assert!(user.remove().await? && !cache.exists("user").await?);

    cache.set("user", "a string").await?;
    assert!(matches!(user.at("a").set(&1).await, Err(Error::WrongType(_))));
    assert!(matches!(user.at("a").get::<u8>().await, Err(Error::WrongType(_))));
    Ok(())
}

#[tokio::test]
async fn a_part_lasts_until_the_soonest_ttl_at_or_above_it() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let user = cache.object("user");
    let [login, token, later] = ["login", "login.token", "login.later.on"].map(|path| user.at(path));
    user.set_ex(&json!({"login": {"token": "f81d", "from": "home"}}), 9 * HOUR).await?;
    assert!(token.expire(3 * HOUR).await? && login.expire(2 * HOUR).await? && !later.expire(HOUR).await?);
    later.set(&1).await?;
    let all = async || {
        [hours(&user).await, hours(&login).await, hours(&token).await, hours(&later).await].map(Option::unwrap)
    };
    assert_eq!(all().await, [9, 2, 2, 2]);
    assert!(login.expire(5 * HOUR).await?);
    assert_eq!(all().await, [9, 5, 3, 5]);
    assert!(matches!(login.expire(Duration::MAX).await, Err(Error::Rejected(_))));
    token.set("new").await?;
    later.set(&2).await?;
    assert_eq!(all().await, [9, 5, 5, 5]);
    assert!(login.persist().await? && !login.persist().await?);
    assert_eq!(all().await, [9; 4]);
    assert_eq!(fields(&cache, "user").await, ["login.from", "login.later.on", "login.token"]);
    assert!(login.expire(HOUR).await?);
    user.set(&json!({"login": 1})).await?;
    assert_eq!([hours(&user).await, hours(&login).await, hours(&token).await], [Some(0), Some(0), None]);
    Ok(())
}

#[tokio::test]
async fn containers_outlast_their_children_and_the_key_goes_with_its_last_part() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let user = cache.object("user");
    user.set(&json!({"tags": ["a", "b", "c"], "ids": [1], "name": "Ada"})).await?;
    user.at("sessions.phone").set_ex(&json!({"seen": 1}), MOMENT).await?;
    assert!(user.at("tags.1").expire(MOMENT).await? && user.at("ids.0").expire(MOMENT).await?);
    assert!(user.at("name").expire(SystemTime::UNIX_EPOCH).await?);
    let rest = json!({"tags": ["a", "c"], "ids": [], "sessions": {}});
    eventually("the parts have expired", async || read(&user).await.as_ref() == Some(&rest)).await;
    for path in ["tags", "ids", "sessions"] {
        assert!(user.at(path).expire(MOMENT).await?);
    }
    eventually("the key has gone", async || cache.exists("user").await == Ok(false)).await;
    Ok(())
}

#[tokio::test]
async fn a_part_may_have_more_fields_than_lua_can_unpack() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await.with_timeout(Duration::from_secs(60));
    let (part, numbers) = (cache.object("large").at("numbers"), (0..9000).collect::<Vec<u32>>());
    part.set_ex(&numbers, HOUR).await?;
    assert!(part.expire(2 * HOUR).await?);
    assert_eq!((part.get().await?, hours(&part.index(8999)).await), (Some(numbers), Some(2)));
    part.set(&0).await?;
    assert_eq!(fields(&cache, "large").await, ["numbers"]);
    Ok(())
}

/// Nested maps, in which each part may have a TTL in hours.
#[derive(Default)]
struct Model {
    scalar: Option<u32>,
    children: BTreeMap<&'static str, Model>,
    hours: Option<u64>,
}

impl Model {
    fn find(&mut self, path: &[&'static str]) -> Option<&mut Self> {
        path.iter().try_fold(self, |part, name| part.children.get_mut(name))
    }

    fn make(&mut self, path: &[&'static str]) -> &mut Self {
        path.iter().fold(self, |part, name| {
            part.scalar = None;
            part.children.entry(name).or_default()
        })
    }

    fn value(&self) -> Value {
        let children =
            || Value::Object(self.children.iter().map(|(&name, child)| (name.into(), child.value())).collect());
        self.scalar.map_or_else(children, Value::from)
    }

    fn hours_left(&mut self, path: &[&'static str]) -> Option<u64> {
        self.find(path)?;
        Some((1..=path.len()).filter_map(|depth| self.find(&path[..depth])?.hours).min().unwrap_or(0))
    }
}

#[tokio::test]
async fn random_changes_at_awkward_paths_agree_with_a_model() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let (object, mut model, mut random) = (node.client().await.object("a"), Model::default(), StdRng::seed_from_u64(1));
    let any_path = |random: &mut StdRng| {
        let names = ["", "0", "a.", r"a.\ttl\"];
        let path: Vec<&str> = (0..random.random_range(1..4)).map(|_| *names.choose(random).unwrap()).collect();
        (path.iter().fold(object.clone(), |part, &name| part.field(name)), path)
    };
    for step in 0..1000 {
        let ((part, path), ttl) = (any_path(&mut random), random.random_range(1..9));
        let (name, parent) = path.split_last().unwrap();
        match random.random_range(0..6) {
            0 | 1 => {
                *model.make(&path) = Model { scalar: Some(step), ..Model::default() };
                part.set(&step).await?;
            }
            2 => {
                *model.make(&path) = Model { hours: Some(ttl), ..Model::default() };
                part.set_ex(&json!({}), ttl as u32 * HOUR).await?;
            }
            3 => assert_eq!(
                part.expire(ttl as u32 * HOUR).await?,
                model.find(&path).map(|part| part.hours = Some(ttl)).is_some()
            ),
            4 => assert_eq!(part.persist().await?, model.find(&path).and_then(|part| part.hours.take()).is_some()),
            _ => assert_eq!(
                part.remove().await?,
                model.find(parent).and_then(|part| part.children.remove(name)).is_some()
            ),
        }
        assert_eq!(read(&object).await.unwrap_or(json!({})), model.value(), "step {step}");
        let (part, path) = any_path(&mut random);
        assert_eq!(read(&part).await, model.find(&path).map(|part| part.value()), "step {step}");
        assert_eq!(hours(&part).await, model.hours_left(&path), "step {step}");
    }
    Ok(())
}
