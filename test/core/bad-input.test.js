'use strict'

const { test } = require('tap')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts } = require('../helpers/app')

const boot = (options) => Fastify().register(deferPlugin, options).ready()

test('a bad option fails the boot, naming the option, what it takes and what it got', async (t) => {
  const cases = [
    [{ timeout: '5000' }, /'timeout' takes a number of milliseconds.*the string '5000' \(convert it with Number\(\)\)/],
    [{ timeout: NaN }, /'timeout'.*got NaN/],
    [{ timeout: -1 }, /'timeout'.*got -1/],
    [{ timeout: 2 ** 31 }, /from 0 to 2147483647 \(0 is no limit\), but got 2147483648/],
    [{ shutdownTimeout: Infinity }, /'shutdownTimeout'.*got Infinity/],
    [{ timeOut: 1 }, /no option 'timeOut'. Its options are always, terminate, timeout/],
    [{ constructor: 1 }, /no option 'constructor'/],
    [{ always: 'true\n' }, /takes true or false, but got the string 'true\\n'/],
    [{ maxCallbacks: 0 }, /a whole number from 1 up, or Infinity, but got 0/],
    [{ concurrency: 1.5 }, /'concurrency'/],
    [{ maxPending: null }, /'maxPending'.*got null/],
    [{ overflow: 'queue' }, /takes 'reject' or 'drop'/],
    [{ terminate: [() => {}, null] }, /a function or a list of them, but got a list of \[function, null\]/],
    [{ onError: { secret: 'hidden' } }, /takes a function, but got an object\.$/],
    [{ inline: () => {} }, /got a function/],
    ['fast', /takes an object of options, but got the string 'fast'/]
  ]
  for (const [options, message] of cases) await t.rejects(boot(options), { code: 'FST_DEFER_INVALID_OPTION', message })
  await t.resolves(boot({ prefix: '/x', logLevel: 'warn', timeout: undefined, concurrency: Infinity }))
})

test('an outermost option on a nested registration fails the boot', async (t) => {
  for (const key of ['concurrency', 'maxPending', 'shutdownTimeout']) {
    const app = Fastify().register(deferPlugin).register(async (child) => child.register(deferPlugin, { [key]: 5 }))
    await t.rejects(app.ready(), { code: 'FST_DEFER_INVALID_OPTION', message: new RegExp(`'${key}'.*outermost`) })
  }
})

test('a bad config.defer fails where the route is declared', async (t) => {
  const app = await buildApp(t)
  const refusal = { code: 'FST_DEFER_INVALID_OPTION', message: /config.defer of GET \// }
  for (const defer of [true, null, [], () => {}, { timeout: '1' }, { ambient: true }]) {
    t.throws(() => app.get('/', { config: { defer } }, () => {}), refusal)
  }
})

test('a bad config.defer that could not be seen at boot fails each request before its handler', async (t) => {
  const app = bareApp(t)
  app.register(deferPlugin, { terminate: () => {} })
  app.get('/', { config: { defer: true } }, () => t.fail('must not run'))
  app.setNotFoundHandler({ config: { defer: 1 } }, () => t.fail('must not run'))
  t.match((await call(app)).json(), { statusCode: 500, code: 'FST_DEFER_INVALID_OPTION', message: /GET \// })
  t.match((await call(app)).json(), { statusCode: 500 })
  t.match((await call(app, '/missing')).json(), { statusCode: 500, message: /not-found handler/ })
  t.strictSame(counts(app), { completed: 3 })
})

test('a bad argument throws at the call and leaves the other callbacks alone', async (t) => {
  const app = await buildApp(t)
  const fn = () => {}
  app.get('/', async (request) => {
    const callback = request.defer(fn)
    const cases = [
      [() => request.defer(undefined), /takes a function, but got undefined\.$/],
      [() => request.defer(Promise.resolve()), /got a promise.*\(\) => work\(\)/],
      [() => request.defer(fn, true), /if not a name, takes an object of options, but got true/],
      [() => request.defer(fn, 'name', 1), /always takes true or false, but got 1/],
      [() => request.defer(fn, { name: 1 }), /'name' takes a string or null/],
      [() => request.defer(fn, { timeout: -1 }), /'timeout'/],
      [() => request.defer(fn, { allways: true }), /no option 'allways'/],
      [() => callback.always('yes'), /true or false/],
      [() => callback.name(), /name\(\) takes a string/],
      [() => request.deferred.forget(callback), /forget\(\) takes a string/],
      [() => request.deferred.invokeWhen(), /invokeWhen\(\) takes a function/],
      [() => app.addTerminateHook('hook'), /addTerminateHook\(\) takes a function/]
    ]
    for (const [misuse, message] of cases) t.throws(misuse, { code: 'FST_DEFER_INVALID_ARGUMENT', message })
    return ''
  })
  await call(app)
  t.strictSame(counts(app), { completed: 1 })
  t.throws(() => app.addTerminateHook(fn), { code: 'FST_DEFER_ALREADY_STARTED' })
})

test('runWithDefer checks its arguments before it runs the command', async (t) => {
  const invalid = { code: 'FST_DEFER_INVALID_ARGUMENT' }
  await t.rejects(deferPlugin.runWithDefer('command'), invalid)
  for (const options of [{ succeeded: true }, { log: {} }, { inline: true }]) {
    await t.rejects(deferPlugin.runWithDefer(() => t.fail('must not run'), options), invalid)
  }
})
