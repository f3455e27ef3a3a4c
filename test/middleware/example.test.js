'use strict'

const { test } = require('tap')
const { require: requireTypeScript } = require('tsx/cjs/api')

const { buildSite } = requireTypeScript('../../examples/middleware.ts', __filename)

test('the example site serves its tenants, guards its drafts and records its visits', async (t) => {
  const { app, records } = await buildSite()
  const get = (url, headers) => app.inject({ url, headers })
  const [report, north, south, nowhere, guest, reader, editor] = await Promise.all([
    get('/report'),
    get('/', { host: 'north.example' }),
    get('/', { host: 'south.example' }),
    get('/', { host: 'west.example' }),
    get('/drafts'),
    get('/drafts', { 'x-token': 'reader-token' }),
    get('/drafts', { 'x-token': 'editor-token' })
  ])
  await app.close()

  t.equal(report.body, 'Report')
  t.equal(north.body, 'Welcome to north, in snow\n-- the footer')
  t.equal(south.body, 'Welcome to south, in sand\n-- the footer')
  t.equal(nowhere.body, 'No such site')

  t.equal(guest.statusCode, 302)
  t.equal(guest.headers.location, '/login')
  t.equal(reader.statusCode, 403)
  t.equal(editor.body, 'Drafts')

  const visits = ['/ 200', '/ 200', '/ 404', '/drafts 200', '/drafts 302', '/drafts 403', '/report 200']
  t.strictSame(records.visits.sort(), visits)
  t.strictSame([...records.lastSeen.keys()], ['editor-1'])
  const ownTimings = records.timings.filter(({ url, startedFor, ms }) => url === startedFor && ms > 0)
  t.equal(ownTimings.length, 7, 'each request was timed by its own instance')
})

test('every route of the example is guarded, except those that are meant to be open', async (t) => {
  const { app } = await buildSite()
  await app.ready()
  const open = app.listMiddleware().filter(({ middleware }) => !middleware.includes('token'))
  const routes = open.map(({ method, url }) => `${method} ${url}`)
  t.strictSame(routes.sort(), ['* /*', 'GET /', 'GET /report', 'HEAD /', 'HEAD /report'])
})
