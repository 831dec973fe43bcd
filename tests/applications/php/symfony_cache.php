<?php

// Usage: php symfony_cache.php get VERSION | invalidate TAG... | delete KEY | clear
//
// `get` prints 100 products from Symfony's tag-aware cache. One that is missing is computed, and gets the VERSION.

use Symfony\Component\Cache\Adapter\RedisAdapter;
use Symfony\Component\Cache\Adapter\RedisTagAwareAdapter;
use Symfony\Contracts\Cache\ItemInterface;

require_once 'Symfony/Component/Cache/autoload.php';

// Without a logger, Symfony turns a failure into a warning and a miss.
set_error_handler(fn (int $level, string $message) => throw new ErrorException($message), E_USER_WARNING);

$cache = new RedisTagAwareAdapter(RedisAdapter::createConnection(getenv('REDIS_URL')), 'shop');

$product = fn (int $number) => $cache->get("product-$number", function (ItemInterface $item) use ($number, $argv) {
    $item->tag(['shelf-' . $number % 10, 'products'])->expiresAfter(3600);
    return $argv[2];
});

echo json_encode(match ($argv[1]) {
    'get' => array_map($product, range(0, 99)),
    'invalidate' => $cache->invalidateTags(array_slice($argv, 2)),
    'delete' => $cache->deleteItem($argv[2]),
    'clear' => $cache->clear(),
});
