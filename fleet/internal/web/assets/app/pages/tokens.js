// API tokens and provisioning tokens.
import {all, del, post} from '../lib/api.js';
import {ask, confirm, reveal} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {input, moment, ofOEM, ownerField, owners} from '../lib/fields.js';
import {nameOf, time} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading} from '../lib/parts.js';
import {may, me} from '../lib/session.js';
import {ownerColumn} from './owners.js';

function tokens({title, about, path, allowed, fields, columns = [], use, revoking}) {
  const add = async () => ask({
    title: 'Add a token',
    fields: [input('name', 'Name', {required: true}), await fields?.(), moment('expires', 'Expires', 'If it is empty, it never does.')],
    submit: 'Add',
    run: async values => reveal(values.name, (await post(path, values)).secret, use(values)),
  });
  const revoke = t => confirm(`Revoke ${t.name}`, 'Revoke', () => del(`${path}/${t.id}`), 'Revoked', () => revoking);
  return [
    heading({title, about, actions: allowed && button('Add token', add, 'primary')}),
    grid({
      path,
      nothing: 'There is no token.',
      columns: [
        {label: 'Token', sort: 'name', cell: t => t.name}, ...columns,
        {label: 'Made', cell: t => time(t.created)}, {label: 'Expires', cell: t => time(t.expires, 'Never')},
      ],
      actions: allowed && (t => button('Revoke', () => revoke(t), 'quiet danger')),
    }),
  ];
}

export const apiTokens = () => tokens({
  title: 'API tokens', path: '/tokens', allowed: true,
  about: ['A script with one of these acts as you. All that these pages do is in ', h('a', {href: '/api/v1/openapi.json'}, 'the API'), '.'],
  use: () => ['Send it in the header ', h('code', null, 'Authorization: Bearer'), '.'],
  revoking: 'Whatever uses it is refused from now on.',
});

export async function provisioningTokens() {
  const [businessUsers, oems, owner] = await Promise.all([all('/business-users', {sort: 'name'}), owners('oem'), ownerColumn('oem')]);
  return tokens({
    title: 'Provisioning tokens', path: '/provisioning-tokens', allowed: may.oem,
    about: 'A device with one of these enrols without approval. It can do nothing else.',
    fields: async () => [
      await ownerField('oem'), ofOEM('businessUserId', 'Business user', businessUsers, {none: 'None', hint: 'New units are put into it.'}),
    ],
    columns: [owner, {label: 'Business user', cell: t => nameOf(businessUsers, t.businessUserId)}],
    use: ({oemId = me.ownerId}) => [
      'On each device, set ', h('code', null, 'fleet-url'), ' to ', h('code', null, `${location.origin}/${nameOf(oems, oemId)}`),
      ' and ', h('code', null, 'fleet-provisioning-token'), ' to this:',
    ],
    revoking: 'This touches no unit: those that have enrolled with it stay. No more can.',
  });
}
