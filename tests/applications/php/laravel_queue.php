<?php

// Usage: php laravel_queue.php push|work|size
//
// This wires up Laravel's queue as the framework does, with the settings of its stock config/queue.php.

namespace Application;

use Illuminate\Bus\Dispatcher as Bus;
use Illuminate\Container\Container;
use Illuminate\Contracts;
use Illuminate\Events\Dispatcher as Events;
use Illuminate\Queue\Capsule\Manager;
use Illuminate\Queue\Worker;
use Illuminate\Queue\WorkerOptions;
use Illuminate\Redis\RedisManager;

foreach (['Bus', 'Events', 'Queue', 'Redis'] as $component) {
    require_once "Illuminate/$component/autoload.php";
}
require_once __DIR__ . '/ErrorPrinter.php';
require_once __DIR__ . '/RecordJob.php';

$app = new Container();
$events = new Events($app);
$app->instance(Contracts\Container\Container::class, $app);
$app->instance(Contracts\Events\Dispatcher::class, $events);
$app->instance(Contracts\Bus\Dispatcher::class, new Bus($app));
$app->instance('redis', new RedisManager($app, 'phpredis', ['default' => ['url' => getenv('REDIS_URL')]]));

$manager = new Manager($app);
$manager->addConnection(['driver' => 'redis', 'connection' => 'default', 'queue' => 'default', 'retry_after' => 90]);
$queue = $manager->getConnection();

switch ($argv[1]) {
    case 'push':
        $queue->later(1, new RecordJob('delayed'));
        $queue->push(new RecordJob('retried', failures: 2));
        $queue->push(new RecordJob('hopeless', failures: 3));
        $queue->bulk(array_map(fn (int $number) => new RecordJob("$number"), range(0, 99)));
        foreach (range(100, 199) as $number) {
            $queue->push(new RecordJob("$number"));
        }
        break;
    case 'work':
        $worker = new Worker($manager->getQueueManager(), $events, new ErrorPrinter(), fn () => false);
        exit($worker->daemon('default', 'default', new WorkerOptions()));
    case 'size':
        echo $queue->size();
        break;
}
